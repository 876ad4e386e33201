"""Who is connected, and what each may do."""

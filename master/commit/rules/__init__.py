"""The part that rules play in a commit: what is refused, and which cards gain or lose which."""

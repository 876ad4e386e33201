"""The master as a COPS-PR policy decision point."""

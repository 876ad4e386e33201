"""What is kept beside running: the candidate, locks, history and models."""

"""Changing running, on every card or on none."""

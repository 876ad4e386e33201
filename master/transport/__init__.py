"""Listeners, which carry bytes and know nothing of the tree."""

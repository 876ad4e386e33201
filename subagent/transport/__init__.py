"""Reaching controllers, and staying connected to them."""

"""Compiled models: their nodes and types, and the paths and regions that name nodes."""

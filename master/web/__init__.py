"""The master's HTTP side: the live page, metrics and health."""

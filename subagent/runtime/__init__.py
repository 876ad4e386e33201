"""From configuration to the modules' handlers: the commit queue, and what it applies."""

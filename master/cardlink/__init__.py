"""The master's end of the card link: a sub-agent's session, its join, and its supervision."""

"""NETCONF: framing, messages, filters and the card link."""

"""The card's Subsidiary Management LFB (RFC 7729)."""

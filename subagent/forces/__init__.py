"""The card as a ForCES FE (RFC 5810)."""

"""ForCES (RFC 5810): its messages, the LFBs that a card shows a CE, and a small CE."""

"""OpFlex: JSON-RPC framing, managed objects and leases (draft-smith-opflex-01)."""

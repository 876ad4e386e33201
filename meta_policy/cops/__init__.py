"""COPS and COPS-PR (RFCs 2748, 3084) with meta-policies. Only `stream`, `runner` and `driver` do I/O."""

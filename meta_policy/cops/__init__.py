"""COPS (RFC 2748) and COPS-PR (RFC 3084) with meta-policies. Only `link` and `runner` do I/O."""

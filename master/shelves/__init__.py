"""Other NETCONF servers, each mounted whole with its own models (RFC 8528)."""

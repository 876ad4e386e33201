"""NETCONF for operators: requests are decoded, put to `Management`, and their results encoded."""

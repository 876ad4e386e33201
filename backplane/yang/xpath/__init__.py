"""XPath 1.0 with the YANG function library."""

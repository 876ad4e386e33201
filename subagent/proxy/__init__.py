"""Another NETCONF server, mounted in a master whole (`shelf`) or by regions (`mount`)."""

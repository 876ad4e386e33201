"""Another NETCONF server, mounted in a master as a plain sub-agent."""

"""Another NETCONF server, given to a master whole (`shelf`, for `--mount`) or in parts (`regions`)."""

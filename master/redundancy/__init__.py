"""Several masters over one etcd cluster, which elects the active one and holds the commit log."""

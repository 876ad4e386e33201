"""What is kept on disk: a journal of records, the tree that they make, and backups of it."""

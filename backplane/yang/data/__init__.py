"""The immutable data tree: walking it, editing it, comparing it and dividing it."""

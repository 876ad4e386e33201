"""Whether a tree, or a change to one, keeps its models' constraints."""

"""What the master knows of its sub-agents, and which part of the tree is whose."""

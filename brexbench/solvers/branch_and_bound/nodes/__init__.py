"""The nodes of the tree: their representation, the pool of open ones, branching, the compiled loop and checkpoints."""

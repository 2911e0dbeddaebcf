"""The nodes of the tree: their marks, the pool of open ones, branching, the compiled loop and checkpoints."""

"""What both branch-and-bound trees share: the objective, the driving loop, checkpoints and proof files."""

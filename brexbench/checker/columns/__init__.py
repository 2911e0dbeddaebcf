"""The checker for proofs of a search over single columns. It uses nothing from `terms`."""

"""The checker for proofs of a search in which each column is chosen on its own. It uses nothing from `terms`."""

"""The tree of single columns. It uses nothing from `terms`."""

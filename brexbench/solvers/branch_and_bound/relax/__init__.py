"""Solve the convex relaxation of a node, to find the dual point from which `bounds/` derives the node's bound."""

"""Adapters for other packages. Each refuses what its package cannot express, and claims only what it proved."""

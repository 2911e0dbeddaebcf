"""The store of finished runs, and its formats."""

"""Synthetic instances, and reading and writing users' files."""

"""Decide what to run: read a config (a benchmark's YAML file), make its instances, and list the runs it needs."""

"""Compute a benchmark's runs in worker processes, on this machine or on a cluster."""

"""Benchmarks: configs, the runs that they call for, and the store that keeps them."""

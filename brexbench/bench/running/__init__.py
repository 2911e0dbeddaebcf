"""Running it: worker processes on this machine or on a cluster."""

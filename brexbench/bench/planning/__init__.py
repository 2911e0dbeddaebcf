"""What to run: configs, their instances, and the runs that they call for."""

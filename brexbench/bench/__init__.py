"""The benchmark: configs, the runs that they call for, the store that keeps them, and the reports."""

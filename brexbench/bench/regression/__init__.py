"""The regression check: compare the runs of a command with those of a baseline, a runs.csv that was kept."""

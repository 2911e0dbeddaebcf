"""Speed, quality and memory against peers, as ratios within one run. docs/results/benchmarks.md has the method."""

"""Speed, quality and memory against peers, as ratios within one run. docs/benchmarks.md has the method."""

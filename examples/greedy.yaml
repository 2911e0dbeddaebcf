# A solver of your own beside ours, over a sweep of the correlation.
title: Forward selection
M: 100
N: 200
k: 6
alpha: 2e-2
lower: -1.5
upper: 1.5
instances: 10
time_limit: 10
sweep:
  rho: [0, 0.5, 0.8, 0.9, 0.95]
solvers:
  - fbs
  - swap
  - {name: greedy.py:solve, label: greedy, max_size: 20}

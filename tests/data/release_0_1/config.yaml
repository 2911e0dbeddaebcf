title: Made with 0.1.0
M: 30
N: 12
k: 3
rho: 0.5
alpha: 2e-2
lambda2: 0.1
lower: -1.5
upper: 1.5
intercept: true
standardize: true
seed: 3
time_limit: 10
version: 1
solvers:
  - exact
  - {name: fbs, label: rough, p: 1.5}
  - {name: greedy.py:solve, label: greedy, max_size: 2}

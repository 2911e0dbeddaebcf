title: Made at 95ea29d
M: 30
N: 12
k: 3
rho: 0.5
alpha: 0.02
lower: -1.5
upper: 1.5
instances: 2
time_limit: 10
solvers:
  - exact
  - {name: bnb, label: deep, order: depth}

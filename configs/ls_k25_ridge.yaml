# Figure 4: the A and y of ls_k25, with a ridge term.
title: Least squares with ridge, k = 25
loss: ls
M: 500
N: 1000
k: 25              # nonzeros in the planted x*
rho: 0.9           # columns i and j have correlation rho^|i - j|
snr: 10            # variance of A x* over that of the noise
alpha: 5.5e-3      # lambda0 = alpha F(0)
lambda2: 2
lower: -1.5
upper: 1.5
instances: 20
seed: 0
time_limit: 1800   # seconds for each run: the paper's 30 minutes
solvers:           # the paper does not state the order in which its BnB visits nodes, so both are run
  - iht
  - fbs
  - irl1
  - bnb            # best-first
  - {name: bnb, label: bnb-depth-first, order: depth}

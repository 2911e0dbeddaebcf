# Figure 2, left.
title: Least squares, k = 10
loss: ls
M: 500
N: 1000
k: 10              # nonzeros in the planted x*
rho: 0.9           # columns i and j have correlation rho^|i - j|
snr: 10            # variance of A x* over that of the noise
alpha: 2e-2        # lambda0 = alpha F(0)
lambda2: 0
lower: -1.5
upper: 1.5
instances: 20
seed: 0
time_limit: 1800   # seconds for each run: the paper's 30 minutes
solvers:
  - iht
  - fbs
  - irl1
  - {name: bnb, label: bnb, order: depth}   # depth-first, as the code that the paper cites was at the time

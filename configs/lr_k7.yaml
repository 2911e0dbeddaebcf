# Figure 3, left.
title: Logistic regression, k = 7
loss: logistic
M: 500
N: 1000
k: 7               # nonzeros in the planted x*
rho: 0.9           # columns i and j have correlation rho^|i - j|
s: 1               # labels are 1 with probability sigmoid(s A x*)
alpha: 2.5e-2      # lambda0 = alpha F(0)
lambda2: 1
lower: -1
upper: 1
instances: 20
seed: 0
time_limit: 1800   # seconds for each run: the paper's 30 minutes
solvers:
  - iht
  - fbs
  - irl1
  - {name: bnb, label: bnb, order: depth}   # depth-first, as the code that the paper cites was at the time

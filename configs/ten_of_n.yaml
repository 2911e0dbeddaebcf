# Logistic regression under a limit on the size, after Liu, Shafiee and Lodi (arXiv:2502.09502). The constants are ours.
title: Logistic regression, ten of N
recipe: square     # the paper's instances, with as many rows as columns
loss: logistic
k: 10
rho: 0.5
s: 1
max_nonzeros: 10
lambda2: 2
lower: -2
upper: 2
instances: 1
seed: 0
time_limit: 300
sweep:
  N: [500, 1000, 2000]
solvers: [swap, exact]  # with their extras, l0learn, abess and scip can join

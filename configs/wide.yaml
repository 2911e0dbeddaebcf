# Far more columns than rows, after Hazimeh, Mazumder and Saab (L0BnB). The constants are ours.
# Each run holds a matrix of 8 M N bytes, and l0bnb for a moment a second one.
title: Wide least squares
recipe: wide       # columns and y have unit length, and the instance comes with its box
loss: ls
M: 1000
k: 10
rho: 0.1           # the correlation of any two columns
snr: 5
lambda0: 0.012
lambda2: 0.08
instances: 1
seed: 0
time_limit: 600
sweep:
  N: [1000, 10000, 100000]
solvers:           # with their extras, l0learn, abess, scip and el0ps can join
  - exact
  # Nodes that are solved as closely as the gap asks give l0bnb a smaller tree than its default does.
  - {name: l0bnb, label: l0bnb, node_gap: 1.0e-6}

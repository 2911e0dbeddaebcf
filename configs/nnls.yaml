# Non-negative least squares. With no upper bound and no ridge nothing can be certified, so swap sets the mark.
title: Non-negative least squares
loss: ls
M: 200
N: 400
k: 10
rho: 0.9
snr: 10
amplitude: [0.5, 1.5]
alpha: 8e-3
lambda2: 0
lower: 0
upper: .inf
instances: 20
seed: 0
time_limit: 1800
solvers: [iht, fbs, irl1, graduated, swap]

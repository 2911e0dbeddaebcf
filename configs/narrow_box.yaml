# A box narrower than [alpha-, alpha+], where box-constrained B-rex differs from the unconstrained one.
# A coefficient on such a bound only pays its lambda0 if the data push well past it, so x* lies outside the box.
title: Least squares in a narrow box
loss: ls
M: 200
N: 400
k: 10
rho: 0.8
snr: 10
amplitude: [1, 1.5]
alpha: 2.8e-2
lambda2: 0
lower: -0.3
upper: 0.3
instances: 20
seed: 0
time_limit: 1800
solvers:
  - iht
  - fbs
  - irl1
  - {name: fbs, label: FBS clipped, relaxation: clipped}
  - {name: irl1, label: IRL1 clipped, relaxation: clipped}
  - graduated
  - exact

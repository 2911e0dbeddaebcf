# Spikes under a Gaussian blur, seen as Poisson counts: the generators side by side.
title: Poisson spike deconvolution
loss: kl
M: 200
N: 200
k: 8
width: 2           # of the blur, in samples
amplitude: [30, 100]
background: 5
alpha: 2e-3
lambda2: 0
lower: 0
upper: 150
instances: 20
seed: 0
time_limit: 1800
solvers:
  - iht
  - fbs
  - {name: fbs, label: FBS p = 1.5, p: 1.5}
  - {name: fbs, label: FBS entropy, generator: entropy}
  - {name: fbs, label: FBS kl, generator: kl, b: 5}
  - irl1
  - {name: irl1, label: IRL1 kl, generator: kl, b: 5}
  - graduated
  - swap
  - exact

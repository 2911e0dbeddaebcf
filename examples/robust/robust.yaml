# The Huber problems of study.py as a benchmark: brexbench run examples/robust/robust.yaml
title: Robust sparse regression
loss: robust.py:huber
recipe: robust.py:draw
lambda0: 5.7
instances: 10
sweep: {outliers: [0, 0.1, 0.2]}
rank_by: support_f1
solvers:
  - {name: irl1, label: quadratic B-rex}
  - {name: irl1, label: cosh B-rex, generator: robust.py:cosh}
  - {name: irl1, label: capped l1, penalty: robust.py:capped_l1}
  - {name: irl1, label: SCAD, penalty: robust.py:scad}
  - {name: swap, label: local search, restarts: 0}

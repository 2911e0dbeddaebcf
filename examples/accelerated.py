"""B-rex in an algorithm of your own: proximal gradient with momentum, restarted whenever JΨ would rise."""

import numpy as np

import brexbench

rng = np.random.default_rng(0)
A = rng.standard_normal((80, 120))
y = A[:, :4] @ [1.0, -1.0, 0.8, 1.2] + 0.1 * rng.standard_normal(80)
problem = brexbench.Problem(A, y, alpha=0.02, lower=-1.5, upper=1.5)
brex = brexbench.BRex(problem, generator="power", p=1.5)

step = 1 / np.linalg.norm(A, 2) ** 2
x = previous = np.zeros(120)
for _ in range(300):
    ahead = x + 0.8 * (x - previous)
    trial = brex.prox(ahead - step * A.T @ (A @ ahead - y), step)
    x, previous = (trial, x) if brex.objective(trial) <= brex.objective(x) else (x, x)

print("support", np.flatnonzero(x), "J0", problem.j0(x))

"""A loss, a generator, two penalties and a recipe for robust sparse regression. docs/guides/framework.md uses them."""

import numpy as np

from brexbench import Generator, Loss, Penalty, Problem

DELTA = 1.345  # Huber's usual threshold, for noise of standard deviation 1
SCAD_A = 3.7  # the value that Fan and Li (2001) recommend


def huber_value(z, y):
    size = np.abs(z - y)
    return np.where(size <= DELTA, size**2 / 2, DELTA * (size - DELTA / 2))


huber = Loss(value=huber_value, derivative=lambda z, y: np.clip(z - y, -DELTA, DELTA), max_curvature=1.0)

# ψ″ grows away from 0, so β is steeper at 0 than with the quadratic generator, and becomes flat sooner.
cosh = Generator(
    psi=lambda x: np.cosh(10 * x),
    derivative=lambda x: 10 * np.sinh(10 * x),
    second_derivative=lambda x: 100 * np.cosh(10 * x),
)


def best_of(candidates, value, t, step):
    """Return, entry by entry, the candidate v with the lowest step·value(v) + (v − t)²/2."""
    costs = [step * value(v) + (v - t) ** 2 / 2 for v in candidates]
    return np.choose(np.argmin(costs, axis=0), candidates)


def capped_l1(problem: Problem) -> Penalty:
    """min(slope·t, λ0), with the slope that the quadratic B-rex has at 0, for a dense A and a loss with f″ ≤ 1."""
    slope = np.sqrt(2 * problem.lambda0) * np.linalg.norm(problem.A, axis=0)
    knee = problem.lambda0 / slope

    def value(t):
        return np.minimum(slope * t, problem.lambda0)

    def prox(t, step):
        return best_of([np.clip(t - step * slope, 0, knee), np.maximum(t, knee)], value, t, step)

    return Penalty(value, derivative=lambda t: np.where(t < knee, slope, 0.0), prox=prox)


def scad(problem: Problem) -> Penalty:
    """The SCAD penalty of Fan and Li (2001) for columns of length 1, with the weight at which it levels off at λ0.

    It is less concave than the quadratic B-rex, so it is not an exact relaxation, and it chooses more columns.
    """
    squares = np.sum(problem.A**2, axis=0)
    knee = np.sqrt(2 * problem.lambda0 / (SCAD_A + 1) / squares)  # it is linear up to here
    end = SCAD_A * knee  # and constant from here
    concavity = squares / (SCAD_A - 1)

    def value(t):
        return np.where(t <= knee, squares * knee * t, problem.lambda0 - concavity * np.maximum(end - t, 0) ** 2 / 2)

    def prox(t, step):
        linear = np.clip(t - step * squares * knee, 0, knee)
        curved = np.clip((t - step * concavity * end) / np.maximum(1 - step * concavity, 1e-12), knee, end)
        return best_of([linear, curved, np.maximum(t, end)], value, t, step)

    return Penalty(value, derivative=lambda t: concavity * np.clip(end - t, 0, end - knee), prox=prox)


def draw(rng, M=150, N=300, k=8, outliers=0.1):
    """Gaussian columns, k coefficients of ±1, and noise of deviation 1, which is 10 in a share of the rows."""
    A = rng.standard_normal((M, N))
    x_true = np.zeros(N)
    x_true[rng.choice(N, k, replace=False)] = rng.choice([-1.0, 1.0], k)
    deviations = np.where(rng.random(M) < outliers, 10.0, 1.0)
    return A, A @ x_true + deviations * rng.standard_normal(M), x_true

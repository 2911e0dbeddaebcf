"""Independent answers, from NumPy and SciPy alone, and the random small problems that they are asked about."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from brexbench import Problem


def smooth(loss, z, y, background=1.0, weights=1.0):
    """F and its gradient."""
    if loss == "ls":
        values, slopes = 0.5 * (z - y) ** 2, z - y
    elif loss == "logistic":
        values, slopes = np.logaddexp(0, z) - y * z, special.expit(z) - y
    elif loss == "squared_hinge":
        shortfall = np.maximum(1 - (2 * y - 1) * z, 0)
        values, slopes = shortfall**2, -2 * (2 * y - 1) * shortfall
    elif loss == "poisson":
        mean = np.exp(np.minimum(z, 50))
        values, slopes = mean * np.maximum(z - 49, 1) - y * z - y + special.xlogy(y, y), mean - y  # linear from 50 on
    else:
        values, slopes = special.kl_div(y, z + background), 1 - y / (z + background)
    return np.sum(weights * values), weights * slopes


class Fit(NamedTuple):
    """The least F + ridge that was found, and a lower bound on the true minimum."""

    value: float
    lower_bound: float


def _least_change(gradient, ridge, lower, upper):
    """The minimum of gradient·d + Σ ridge·d²/2 over lower ≤ d ≤ upper. By convexity, no step d does better."""
    steps = np.divide(-gradient, ridge, out=np.where(gradient > 0, lower, upper), where=ridge > 0).clip(lower, upper)
    return gradient @ steps + ridge @ steps**2 / 2 if np.isfinite(steps).all() else -np.inf


def _fit(problem, support):
    A = problem.A.toarray() if sparse.issparse(problem.A) else problem.A
    support, y = list(support), problem.y
    offset = np.zeros(y.size) if problem.offset is None else problem.offset
    columns, lower, upper = A[:, support], problem.lower[support], problem.upper[support]
    ridge = np.full(len(support), problem.lambda2)
    if problem.standardize:
        ridge *= np.where(np.ptp(columns, axis=0) > 0, columns.var(axis=0), 1)
    if problem.intercept:
        columns, ridge = np.column_stack([columns, np.ones(y.size)]), np.append(ridge, 0)
        lower, upper = np.append(lower, 0 if problem.loss == "kl" else -np.inf), np.append(upper, np.inf)
    if not columns.size:
        value = smooth(problem.loss, offset, y, problem.background)[0]
        return Fit(value, value)
    scale = np.sqrt((columns**2).sum(axis=0) + ridge) + 1e-100
    columns, ridge, lower, upper = columns / scale, ridge / scale**2, lower * scale, upper * scale
    if problem.loss == "ls":
        stacked, target = np.vstack([columns, np.diag(np.sqrt(ridge))]), np.append(y - offset, 0 * ridge)
        value = optimize.lsq_linear(stacked, target, (lower, upper), method="bvls", tol=1e-14, max_iter=200).cost
        return Fit(value, value)

    def objective(v):
        value, gradient = smooth(problem.loss, columns @ v + offset, y, problem.background)
        return value + ridge @ v**2 / 2, columns.T @ gradient + ridge * v

    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 2000}
    bounds = optimize.Bounds(lower, upper)
    found = optimize.minimize(objective, 0 * ridge, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    # L-BFGS-B can stall far above the minimum, so its value is no lower bound.
    value, gradient = objective(found.x)
    return Fit(found.fun, max(0.0, value + _least_change(gradient, ridge, lower - found.x, upper - found.x)))


def best_on(problem, support):
    """The least F + ridge over the box with these columns."""
    return _fit(problem, support).value


def enumerate_minimum(problem):
    """The minimum of J0 over all supports.

    A support that lacks a column fits no better than all the other columns together. It is skipped if a lower bound on
    that fit, less 1% for rounding, already puts its J0 above the best so far.
    """
    usable = np.flatnonzero(problem.lower < problem.upper).tolist()
    fit = cache(lambda support: _fit(problem, support))
    bound_without = {j: 0.99 * fit(tuple(i for i in usable if i != j)).lower_bound for j in usable}
    # The supports made of the columns that would be missed most give a good first value.
    ranked = sorted(usable, key=bound_without.get, reverse=True)
    best = np.inf
    for size in range(len(usable) + 1):
        if size * problem.lambda0 < best:
            best = min(best, fit(tuple(sorted(ranked[:size]))).value + size * problem.lambda0)
    for size in range(len(usable)):
        penalty = size * problem.lambda0
        if bound_without[ranked[-1]] + penalty >= best:
            break
        for support in itertools.combinations(usable, size):
            if max(bound_without[j] for j in usable if j not in support) + penalty < best:
                best = min(best, fit(support).value + penalty)
    return best


def small_problem(seed, loss, columns=None, **settings):
    """A seeded problem with some of: high correlation, duplicate, negated or zero columns, scales from 1e-3 to 1e3,
    uneven, one-sided or infinite boxes, a large ridge, separable labels, and fewer rows than columns."""
    rng = np.random.default_rng([seed, len(loss)])
    m, n = rng.choice([5, 12, 30]), columns or (9 if loss == "ls" else 7)
    rho = rng.choice([0, 0.7, 0.95, 0.999])
    A = rng.standard_normal((m, n))
    for j in range(1, n):
        A[:, j] = rho * A[:, j - 1] + np.sqrt(1 - rho**2) * A[:, j]
    for factor in (1, -1, 0):
        if rng.random() < 0.25:
            A[:, rng.integers(n)] = factor * A[:, rng.integers(n)]
    A = np.abs(A) * (rng.random((m, n)) < 0.8) if loss == "kl" else A
    planted = np.zeros(n)
    planted[rng.choice(n, 3, replace=False)] = rng.uniform(0.5, 2, 3) * (4 if loss == "kl" else rng.choice([-1, 1], 3))
    z = A @ planted
    if loss == "ls":
        y = z + rng.choice([0.01, 0.5]) * rng.standard_normal(m)
    elif loss == "poisson":
        settings["offset"] = rng.choice([0, 1]) * rng.standard_normal(m)
        y = rng.poisson(np.exp(np.clip(rng.choice([0.3, 1]) * z + settings["offset"], -9, 7))) + (np.arange(m) == 0)
    elif loss in ("logistic", "squared_hinge"):
        y = z + rng.choice([0, 1]) * rng.logistic(size=m) > 0
        y[0] = not y[1]
    else:
        settings["background"] = rng.choice([0.01, 1.0])
        y = rng.poisson(z + settings["background"])
    lambda2, size = rng.choice([0, 0, 0.1, 2, 50]), rng.choice([0.5, 2, 10])
    boxes = [
        (-size, size),
        (-0.3 * size, size),
        (0, size),
        (-size, 0),
        rng.choice([0, 0.5, 1, 3], (2, n)) * [[-1], [1]],
    ]
    boxes += [(-np.inf, np.inf), (0, np.inf)] if lambda2 else []
    lower, upper = (np.broadcast_to(end, n).astype(float) for end in boxes[rng.integers(len(boxes))])
    if loss == "kl":
        lower, upper = 0 * upper.clip(max=1), 4 * np.maximum(upper, -lower)
    if rng.random() < 0.3:
        scales = 10 ** rng.uniform(-3, 3, n)
        A = A * scales
        if rng.random() < 0.5:
            lower, upper = lower / scales, upper / scales
    alpha = rng.choice([0.002, 0.01, 0.04, 0.15])
    return Problem(A, y, loss, None, lambda2, lower, upper, alpha=alpha, **settings)

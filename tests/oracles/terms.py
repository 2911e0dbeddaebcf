"""Every model of a small table of terms, by enumeration: ranks by singular values, and fits by SciPy."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special

from brexbench import Problem

KINDS = ("plain", "nested", "overlapping", "rounded", "separated", "collinear", "dummies", "wide")


class Span(NamedTuple):
    """The terms that lie in a span, its rank, the least loss in it, and the fewest terms that reach that."""

    terms: frozenset
    size: int
    loss: float
    fewest: int


def rows_of(problem, z):
    """Each row's f, f′ and f″."""
    y = problem.y
    z = z + (0.0 if problem.offset is None else problem.offset)
    if problem.loss == "ls":
        return (z - y) ** 2 / 2, z - y, np.ones(y.size)
    if problem.loss == "logistic":
        p = special.expit(z)
        return np.logaddexp(0, (1 - 2 * y) * z), p - y, p * special.expit(-z)
    if problem.loss == "squared_hinge":
        miss = np.maximum(1 - (2 * y - 1) * z, 0)
        return miss**2, -2 * (2 * y - 1) * miss, 2.0 * (miss > 0)
    if problem.loss == "poisson":
        mean = np.exp(np.minimum(z, 100))
        return mean - y * z - y + special.xlogy(y, y), mean - y, mean
    mean = z + problem.background
    return special.kl_div(y, mean), 1 - y / mean, y / mean**2


def _weights(problem):
    return np.ones(problem.y.size) if problem.weights is None else problem.weights


def loss_at(problem, x, intercept):
    ridge = problem.lambda2 * np.sum((x * problem.scales) ** 2) / 2
    return _weights(problem) @ rows_of(problem, problem.A @ x + intercept)[0] + ridge


def _columns(problem, chosen):
    A = problem.A.toarray() if sparse.issparse(problem.A) else problem.A
    A = A[:, chosen]
    if problem.intercept:
        A = np.column_stack([A - (problem.loss != "kl") * A.mean(axis=0), np.ones(len(A))])
    return A


def _basis(problem, chosen):
    A = _columns(problem, chosen) * (_weights(problem) > 0)[:, None]
    return linalg.orth(A / (np.linalg.norm(A, axis=0) + 1e-9), 1e-11) if A.size else A


def _newton(problem, basis):
    w, z = _weights(problem), np.zeros(problem.y.size)
    value = w @ rows_of(problem, z)[0]
    for _ in range(200):
        _, slope, curvature = rows_of(problem, z)
        H = (basis.T * (w * curvature)) @ basis + 1e-13 * np.eye(basis.shape[1])
        step = basis @ np.linalg.solve(H, basis.T @ (w * slope))
        for halvings in range(60):
            lower = w @ rows_of(problem, z - step / 2**halvings)[0]
            if lower <= value:
                break
        z = z - step / 2**halvings
        value, fall = min(lower, value), value - lower
        if fall < 1e-12:
            break
    return value


def least_loss(problem, chosen):
    boxed = np.isfinite(problem.lower[chosen]).any() or np.isfinite(problem.upper[chosen]).any()
    if not (boxed or problem.lambda2 or problem.loss == "kl"):
        return _newton(problem, _basis(problem, chosen))
    A, w = _columns(problem, chosen), _weights(problem)
    if not A.size:
        return w @ rows_of(problem, 0 * w)[0]
    lengths = np.linalg.norm(A, axis=0) + 1e-9
    last = slice(A.shape[1])
    ridge = np.append(problem.lambda2 * problem.scales[chosen] ** 2, 0.0)[last] / lengths**2
    lower = np.append(problem.lower[chosen], 0.0 if problem.loss == "kl" else -np.inf)[last] * lengths
    upper = np.append(problem.upper[chosen], np.inf)[last] * lengths
    A = A / lengths

    def objective(x):
        value, slope, _ = rows_of(problem, A @ x)
        return w @ value + ridge @ x**2 / 2, (w * slope) @ A + ridge * x

    limits = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 3000, "maxcor": 30}
    box = list(zip(lower, upper, strict=True))
    x = np.zeros(A.shape[1])
    for _ in range(3):  # it can stall where a hinge's curvature jumps
        x = optimize.minimize(objective, x, jac=True, bounds=box, options=limits).x
    return objective(x)[0]


def spans(problem, members):
    """Every span of some of the terms, whose columns are `members`."""
    subsets = [frozenset(c) for n in range(len(members) + 1) for c in itertools.combinations(range(len(members)), n)]
    kept = np.setdiff1d(np.arange(problem.A.shape[1]), np.concatenate(members))
    columns = {s: np.array([*kept, *(j for g in s for j in members[g])], int) for s in subsets}
    ranks = {s: _basis(problem, columns[s]).shape[1] for s in subsets}
    alike = {}
    for s in subsets:
        alike.setdefault(frozenset(g for g in range(len(members)) if ranks[s | {g}] == ranks[s]), []).append(s)
    return [
        Span(terms, ranks[terms] - ranks[frozenset()], least_loss(problem, columns[terms]), min(map(len, sets)))
        for terms, sets in alike.items()
    ]


def dummies(levels, whole=False):
    return 1.0 * (levels[:, None] == np.unique(levels)[not whole :])


def _blocks(rng, kind, rows):
    shared = rng.standard_normal((rows, 1))
    numbers = [rng.standard_normal((rows, 1)) + rng.uniform(0, 2) * shared for _ in range(4)]
    fine = rng.integers(6, size=rows)
    other = rng.integers(3, size=rows)
    if kind == "nested":
        return [dummies(fine), dummies(fine // 2), dummies(fine // 4), 1.0 * fine[:, None], *numbers[:2]]
    if kind == "overlapping":
        absent = rng.random(rows) < 0.25
        factors = [np.where(absent, rng.choice([-1, 9]), rng.integers(2, size=rows)) for _ in range(3)]
        return [*map(dummies, factors), 1.0 * absent[:, None], *numbers[:2]]
    if kind == "rounded":
        price, discount = np.round(3 + numbers[0], 2), np.round(numbers[1] / 5, 2)
        return [price, discount, np.round(price - discount, 2), 1.8 * price + 32, dummies(other), numbers[2]]
    if kind == "collinear":
        near = [shared + 10.0 ** -rng.uniform(2, 7) * number for number in numbers[:3]]
        return [near[0], 1e4 * near[1], 1e-3 * near[2], dummies(other), 1e5 + numbers[3], shared**2]
    if kind == "dummies":
        return [*np.hsplit(dummies(other, whole=True), 3), numbers[0], -2 * numbers[0], 0 * shared + 2]
    if kind == "wide":
        return [rng.standard_normal((rows, width)) for width in (1, 1, 2, 3, 3, 4)]
    return [dummies(fine), dummies(other), *numbers]


def small_table(seed, kind, loss, **settings):
    """A problem of six terms, and each column's label. `box` and `keep` are True or absent."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    rows = 10 if kind == "wide" else int(rng.integers(40, 90))
    blocks = _blocks(rng, kind, rows)
    labels = [g for g, block in enumerate(blocks) for _ in block.T]
    A = np.hstack(blocks)
    effects = rng.standard_normal(len(labels)) * (rng.random(len(blocks)) < 0.6)[labels]
    z = (A - A.mean(axis=0)) / (A.std(axis=0) + 1e-9) @ effects / 2
    if loss in ("logistic", "squared_hinge"):
        y = 1.0 * (z + rng.logistic(size=rows) > 0)
    else:
        y = z + rng.standard_normal(rows) if loss == "ls" else 1.0 * rng.poisson(np.exp(np.minimum(z, 3)))
    y[:2] = 0, 1
    if kind == "separated":
        y[A[:, :5].sum(axis=1) == 0 if seed % 2 else A[:, 0] == 1] = 0
    if loss == "kl":
        A = np.abs(A)
    if settings.pop("box", False):
        single = np.bincount(labels)[labels] == 1
        reach = 0.3 / (A.std(axis=0) + 1e-3)
        settings["upper"] = np.where(single & (rng.random(len(labels)) < 0.5), reach, np.inf)
        settings["lower"] = np.where(single, rng.choice([0.0, -1.0, -np.inf], len(labels)) * reach, -np.inf)
    if settings.pop("keep", False):
        settings["keep"] = [len(labels) - 1]
    if settings.pop("weights", False):
        settings["weights"] = np.append([1.0, 2.0], rng.choice([0.0, 0.5, 1.0, 3.0], rows - 2, p=[0.1, 0.3, 0.3, 0.3]))
    if settings.pop("offset", False):
        settings["offset"] = rng.uniform(-1, 1, rows)
    if settings.pop("sparse", False):
        A = sparse.csc_array(A)
    return Problem(A, y, loss, lambda0=1.0, **{"intercept": True, "standardize": True} | settings), labels

"""Small tables with every option of a Problem, and their least loss at each size by enumeration with SciPy."""

import itertools

import numpy as np
from scipy import sparse

from brexbench import Problem
from tests.oracles.small import best_on


def table(seed, loss, columns=6):
    """A, y and Problem's keywords, with some of: a duplicate, dummies, scales, weights, kept columns, limits."""
    rng = np.random.default_rng([seed, len(loss)])
    rows = 25 if loss == "ls" else 70
    A = rng.standard_normal((rows, columns)) + rng.choice([0, 1, 3]) * rng.standard_normal((rows, 1))
    if rng.random() < 0.2:
        A[:, 1] = A[:, 4]
    if rng.random() < 0.2:
        A[:, -3:] = np.eye(3)[np.arange(rows) % 3]
    A = np.abs(A) if loss == "kl" else A
    z = A @ (
        rng.uniform(0, 2, columns) * (rng.random(columns) < 0.6) * (1 if loss == "kl" else rng.choice([-1, 1], columns))
    )
    if loss == "kl":
        y = rng.poisson(z + 1)
    elif loss == "poisson":
        y = rng.poisson(np.exp(z / (z.std() + 0.1)).clip(max=1e3))
    else:
        y = z + rng.standard_normal(rows) if loss == "ls" else 1.0 * (z / (z.std() + 0.1) + rng.logistic(size=rows) > 0)
    choices = {
        "weights": rng.integers(0, 4, rows),
        "keep": [int(rng.integers(columns))],
        "max_nonzeros": int(rng.integers(0, 4)),
        "lambda2": 2.0,
        "lower": 0.0,
        "upper": 0.8,
        "standardize": True,
    }
    settings = {name: value for name, value in choices.items() if rng.random() < 0.3}
    A = A * 10 ** rng.uniform(-3, 3, columns) if rng.random() < 0.3 else A
    return sparse.csc_array(A) if rng.random() < 0.2 else A, y, settings | {"intercept": rng.random() < 0.7}


def least_losses(A, y, loss, settings):
    """The least F + ridge with at most k chosen columns, for each k; and the number of rows, with their copies."""
    settings = dict(settings)
    copies = np.repeat(np.arange(len(y)), settings.pop("weights", 1))
    keep, most = settings.pop("keep", []), settings.pop("max_nonzeros", None)
    problem = Problem(A[copies], y[copies], loss, 1.0, **settings)
    free = [j for j in range(A.shape[1]) if j not in keep]
    least = [
        min(best_on(problem, [*keep, *chosen]) for chosen in itertools.combinations(free, size))
        for size in range((len(free) if most is None else most) + 1)
    ]
    return np.minimum.accumulate(least), copies.size


def lowest_score(least, rows, loss, criterion):
    """AIC or BIC by its definition, from what `least_losses` gives."""
    fit = rows * np.log(2 * least / rows) if loss == "ls" else 2 * least
    return np.min(fit + {"aic": 2, "bic": np.log(rows)}[criterion] * np.arange(least.size))

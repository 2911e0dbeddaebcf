"""The lasso (Tibshirani, 1996), through scikit-learn. The result is the best refit of a support on its path."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.schema import Settings
from brexbench.solvers.baselines import heuristics
from brexbench.solvers.baselines.heuristics import Search


class Tuning(NamedTuple):
    """How far the lasso's path is followed, and how its intercept is fitted."""

    # LARS also drops columns, so it gets this many steps for each nonzero that a better model may have.
    steps_per_nonzero: int = 3
    # It gets more steps if they take at most this many multiplications in all. On noiseless data the support can grow
    # far beyond the true one, and shrink to it only at the very end of the path.
    cheap_work: float = 5e7
    # The logistic path ends when its support is this many times as large as that of a better model can be.
    overshoot: int = 2
    # liblinear penalises the intercept as the coefficient of a column with this value, and so hardly at all.
    intercept_scaling: float = 100.0


TUNING = Tuning()


class Options(Settings):
    """The lasso has no options."""


def _least_squares_path(search: Search) -> Iterator[Floats]:
    """Yield a model for every support on the path, which least angle regression (LARS) computes exactly."""
    from sklearn.linear_model import lars_path

    data = search.data
    max_support = min(search.max_support(), data.y.size)
    steps = max(TUNING.steps_per_nonzero * max_support, int(TUNING.cheap_work / data.A.size), 1)
    knots = lars_path(data.A, data.y, method="lasso", positive=data.positive, max_iter=steps)[2].T
    for before, after in pairwise(knots):
        yield (before + after) / 2  # A column that enters or leaves at a knot is 0 there.
    yield knots[-1]  # If the path is complete and the fit exact, this is the solution of basis pursuit.


def _logistic_path(search: Search) -> Iterator[Floats]:
    """Yield liblinear's model for each weight of the penalty."""
    from sklearn.linear_model import LogisticRegression

    data = search.data
    # From version 1.8 on, `l1_ratio` alone chooses the penalty. Version 1.10 has no argument `penalty`.
    l1 = {"penalty": "l1"} if LogisticRegression().get_params().get("penalty") == "l2" else {"l1_ratio": 1.0}
    settings = {
        "solver": "liblinear",
        "fit_intercept": data.intercept,
        "intercept_scaling": TUNING.intercept_scaling,
        "random_state": 0,
    }
    for weight in search.penalty_weights():
        coefficients = LogisticRegression(C=1 / weight, **l1, **settings).fit(data.A, data.y).coef_[0]
        yield np.maximum(coefficients, 0.0) if data.positive else coefficients
        if np.count_nonzero(coefficients) > TUNING.overshoot * search.max_support():
            return


def _propose(search: Search, options: Options) -> Iterator[Floats]:
    return _least_squares_path(search) if search.data.loss == "ls" else _logistic_path(search)


SOLVER = heuristics.solver(
    "lasso", Options, _propose, ("ls", "logistic"), module="sklearn", extra="sklearn", packages=("scikit-learn",)
)

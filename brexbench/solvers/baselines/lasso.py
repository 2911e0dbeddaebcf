"""The lasso (Tibshirani, 1996), through scikit-learn: the lowest J0 along its path, after a refit in the box."""

from collections.abc import Iterator

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.schema import Settings
from brexbench.solvers.baselines import heuristics
from brexbench.solvers.baselines.heuristics import Standardised

# LARS also drops columns, so it gets this many steps for each that a better model may have.
_STEPS_PER_COLUMN = 3
# liblinear penalises the intercept as a column of this constant, and so hardly at all.
_CONSTANT = 100.0


class Options(Settings):
    pass


def _least_squares(data: Standardised) -> Iterator[Floats]:
    """LARS finds every support of the path. Its tolerances are absolute, so y gets a length of its own."""
    from sklearn.linear_model import lars_path

    y = data.y * data.y.size / np.linalg.norm(data.y)
    steps = _STEPS_PER_COLUMN * max(min(data.most(), y.size), 1)
    knots = lars_path(data.A, y, method="lasso", positive=data.positive, max_iter=steps)[2].T
    yield from (knots[1:] + knots[:-1]) / 2  # a column that enters or leaves at a knot is 0 there


def _logistic(data: Standardised) -> Iterator[Floats]:
    from sklearn.linear_model import LogisticRegression

    # From version 1.8 on, `l1_ratio` alone chooses the penalty. Version 1.10 has no argument `penalty`.
    l1 = {"penalty": "l1"} if LogisticRegression().get_params().get("penalty") == "l2" else {"l1_ratio": 1.0}
    settings = {
        "solver": "liblinear",
        "fit_intercept": data.intercept,
        "intercept_scaling": _CONSTANT,
        "random_state": 0,
    }
    for penalty in data.penalties():
        coefficients = LogisticRegression(C=1 / penalty, **l1, **settings).fit(data.A, data.y).coef_[0]
        yield np.maximum(coefficients, 0.0) if data.positive else coefficients
        if np.count_nonzero(coefficients) > 2 * data.most():
            return


def _path(data: Standardised, options: Settings) -> Iterator[Floats]:
    return _least_squares(data) if data.loss == "ls" else _logistic(data)


SOLVER = heuristics.solver("lasso", Options, _path, ("ls", "logistic"), "sklearn")

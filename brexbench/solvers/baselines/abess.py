"""abess (Zhu and others): the best J0 over its fits of each size. It is under the GPL, and imported only here."""

import warnings
from importlib import import_module

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem
from brexbench.core.result import Result
from brexbench.core.schema import Count, Settings
from brexbench.solvers.baselines import common
from brexbench.solvers.baselines.refits import Refits
from brexbench.solvers.protocol import Solver

# Its estimator for each loss, and the share of λ2 that its `alpha` is. With least squares, the `alpha` whose fits are
# ours makes it choose far worse supports than 0 does, so there the ridge is left to the refit.
_MODELS = {
    "ls": ("LinearRegression", 0.0),
    "logistic": ("LogisticRegression", 0.5),
    "poisson": ("PoissonRegression", 0.5),
}
# With least squares, splicing among all inactive columns is a little better on average than among its default 128,
# and no slower. With the logistic loss it is neither.
_SEARCH = {"ls": {"important_search": 0}}


class Options(Settings):
    patience: Count = 15


def check(problem: Problem, options: Options) -> None:
    common.require_supported(problem, "abess", _MODELS, common.REFITTED)
    common.require_installed("abess", "abess")


def warm_up(problem: Problem, options: Options) -> None:
    import_module("abess")


def _fit(problem: Problem, A: Floats, size: int, alpha: float, start: Floats) -> Floats:
    """One size at a time, since a fitted path keeps only the model that its own criterion prefers.

    It starts from the support of the size before, as along its own path.
    """
    model = getattr(import_module("abess"), _MODELS[problem.loss][0])(
        support_size=[size],
        alpha=[alpha],
        fit_intercept=problem.intercept,
        A_init=np.flatnonzero(start) if start.any() else None,
        thread=1,
        **_SEARCH.get(problem.loss, {}),
    )
    with warnings.catch_warnings(action="ignore"):
        return np.atleast_1d(model.fit(A, problem.y.copy()).coef_)


def solve(problem: Problem, clock: Clock, options: Options) -> Result:
    columns = common.usable_columns(problem)
    refits = Refits(problem, clock)
    if not columns.size:
        return refits.result(finished=True)
    A = np.array(common.matrix_of(problem, columns))
    # Its ridge applies to standardised columns, which is ours if they have one length or are standardised.
    alpha = _MODELS[problem.loss][1] * problem.lambda2 * A.shape[0] / common.mean_square_length(problem, A, columns)
    coefficients = np.zeros(columns.size)
    size = 1
    while size <= min(refits.largest_size(columns.size), refits.best.size + options.patience):
        if clock.expired():
            return refits.result(finished=False)
        try:
            coefficients = _fit(problem, A, size, alpha, coefficients)
        except Exception as error:
            return common.raised("abess", error, np.zeros(problem.A.shape[1]))
        refits.offer(columns, coefficients)
        size += 1
    return refits.result(finished=True)


SOLVER = Solver("abess", Options, solve, check, warm_up, packages=("abess",))

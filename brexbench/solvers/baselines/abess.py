"""Adaptive best-subset selection by splicing (Zhu and others, 2020), through the package abess.

The result is the best refit of its models of each size. The package is under the GPL, so it is imported only here.
"""

from collections.abc import Iterator
from importlib import import_module
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.schema import Count, Settings
from brexbench.solvers.baselines import heuristics
from brexbench.solvers.baselines.heuristics import Search


class _Estimator(NamedTuple):
    """How abess is called for one loss.

    Attributes:
        name: its class.
        ridge_share: the share of λ2 that its `alpha` gets. With 1/2, its fits are ours.
        important_search: the number of inactive columns among which it splices, or 0 for all.
    """

    name: str
    ridge_share: float
    important_search: int


_ESTIMATORS = {
    # With a ridge it chooses far worse supports here, so the ridge is left to the refit. Splicing among all columns is
    # a little better on average than among its default 128, and no slower. With the logistic loss it is neither.
    "ls": _Estimator("LinearRegression", ridge_share=0.0, important_search=0),
    "logistic": _Estimator("LogisticRegression", ridge_share=0.5, important_search=128),
    "poisson": _Estimator("PoissonRegression", ridge_share=0.5, important_search=128),
}


class Options(Settings):
    """The options of `abess`.

    Attributes:
        patience: the search ends after this many sizes that bring no lower J0.
    """

    patience: Count = 15


def _propose(search: Search, options: Options) -> Iterator[Floats]:
    """Yield its models of size 1, 2, and so on, each started from the support of the one before, as on its own path.

    Each size takes a call of its own, because a fitted path keeps only the model that abess's own criterion prefers.
    """
    data = search.data
    estimator = _ESTIMATORS[data.loss]
    # Its ridge applies to columns with a mean square of 1.
    alpha = estimator.ridge_share * data.lambda2 * data.y.size
    coefficients = np.zeros(data.A.shape[1])
    size = 1
    while size <= min(search.max_support(), search.refits.best.size + options.patience):
        model = getattr(import_module("abess"), estimator.name)(
            support_size=[size],
            alpha=[alpha],
            fit_intercept=data.intercept,
            A_init=np.flatnonzero(coefficients) if coefficients.any() else None,
            important_search=estimator.important_search,
            thread=1,
        )
        coefficients = np.atleast_1d(model.fit(data.A, data.y).coef_)
        yield coefficients
        size += 1


SOLVER = heuristics.solver("abess", Options, _propose, _ESTIMATORS, module="abess", extra="abess", packages=("abess",))

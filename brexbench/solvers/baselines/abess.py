"""Adaptive best-subset selection by splicing (Zhu and others, 2020), through the package abess.

The result is the best refit of its models of each size. The package is under the GPL, so it is imported only here.
"""

from collections.abc import Iterator
from importlib import import_module
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.schema import PositiveInt, Settings
from brexbench.solvers.baselines import heuristics
from brexbench.solvers.baselines.heuristics import Search
from brexbench.solvers.baselines.standard_form import Standardised


class _Estimator(NamedTuple):
    """How abess is called for one loss.

    Attributes:
        name: its class.
        ridge_fraction: the fraction of λ2 that its `alpha` gets. With 1/2, its fits are ours.
        important_search: the number of inactive columns among which it splices, or 0 for all.
    """

    name: str
    ridge_fraction: float
    important_search: int


_ESTIMATORS = {
    # With a ridge it chooses far worse supports here, so the ridge is left to the refit. Splicing among all columns is
    # a little better on average than among its default 128, and no slower. With the logistic loss it is neither.
    "ls": _Estimator("LinearRegression", ridge_fraction=0.0, important_search=0),
    "logistic": _Estimator("LogisticRegression", ridge_fraction=0.5, important_search=128),
    "poisson": _Estimator("PoissonRegression", ridge_fraction=0.5, important_search=128),
}


class Options(Settings):
    """The options of `abess`.

    Attributes:
        patience: the search ends after this many sizes that bring no lower J0.
    """

    patience: PositiveInt = 15


def _fit(data: Standardised, size: int, start: Ints | None) -> Floats:
    """Return abess's model of this size, spliced from the support `start`, or else from its own first guess.

    Each size takes a call of its own, because a fitted path keeps only the model that abess's own criterion prefers.
    """
    estimator = _ESTIMATORS[data.loss]
    model = getattr(import_module("abess"), estimator.name)(
        support_size=[size],
        alpha=[estimator.ridge_fraction * data.lambda2 * data.y.size],  # It scales the columns to a mean square of 1.
        fit_intercept=data.intercept,
        A_init=start,
        important_search=estimator.important_search,
        thread=1,
    )
    return np.atleast_1d(model.fit(data.A, data.y).coef_)


def _propose(search: Search, options: Options) -> Iterator[Floats]:
    """Yield two models of each size, since either can be far better than the other.

    One starts from the support of the size before, as on abess's own path. The other starts afresh, as when a user
    asks for that size alone.
    """
    start = None
    size = 1
    while size <= min(search.max_support(), search.refits.best.size + options.patience):
        coefficients = _fit(search.data, size, start)
        yield coefficients
        if start is not None:
            yield _fit(search.data, size, None)
        start = np.flatnonzero(coefficients) if coefficients.any() else None
        size += 1


SOLVER = heuristics.solver("abess", Options, _propose, _ESTIMATORS, module="abess", extra="abess", packages=("abess",))

"""L0Learn (Hazimeh, Mazumder and Nonet), through the package fastsparsegams.

The result is the best refit along its path over λ0. Its strongest method, CD-PSI, is coordinate descent with a local
search over swaps, and takes no box. If the best model of that path lies outside the box, a path of plain coordinate
descent (CD), which does take one, follows.
"""

from collections.abc import Generator, Iterator
from functools import partial
from importlib import import_module
from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core.kernels.jit import Floats
from brexbench.core.schema import PositiveInt, Settings
from brexbench.solvers.baselines import forking, heuristics
from brexbench.solvers.baselines.heuristics import Search
from brexbench.solvers.baselines.standard_form import Standardised

_LOSSES = {"ls": "SquaredError", "logistic": "Logistic", "squared_hinge": "SquaredHinge"}


class Tuning(NamedTuple):
    """The grid and the length of L0Learn's path."""

    # L0Learn picks each λ0 just low enough that a column enters. Where the support stayed the same, the next λ0 is at
    # most this fraction of the last. Its default, 0.8, can then skip sizes.
    scale_down_factor: float = 0.95
    # The path gets this many values of λ0 for each nonzero, so that it is the size that ends it.
    lambdas_per_nonzero: int = 5
    # If the best model has more than this fraction of the path's largest size, a path twice as long is tried.
    near_end_fraction: float = 0.75


TUNING = Tuning()


class Options(Settings):
    """The options of `l0learn`.

    Attributes:
        path_size: the number of nonzeros at which the first path ends.
    """

    path_size: PositiveInt = 40


def _fit_path(package: ModuleType, data: Standardised, max_support: int, in_box: bool) -> sparse.csc_matrix:
    """Return the models of one path, as the columns of a matrix."""
    settings: dict[str, object] = {"algorithm": "CDPSI", "penalty": "L0"}
    if in_box:
        settings |= {"algorithm": "CD", "lows": data.lower, "highs": data.upper}
    if data.lambda2 > 0:
        gamma = data.lambda2 / 2
        settings |= {"penalty": "L0L2", "num_gamma": 1, "gamma_max": gamma, "gamma_min": gamma}
    model = package.fit(
        data.A,
        data.y if data.loss == "ls" else data.signed_labels(),
        loss=_LOSSES[data.loss],
        intercept=data.intercept,
        max_support_size=max_support,
        num_lambda=TUNING.lambdas_per_nonzero * max(max_support, Options().path_size),
        scale_down_factor=TUNING.scale_down_factor,
        **settings,
    )
    return model.coeffs[0]


def _paths(search: Search, size: int, in_box: bool) -> Generator[Floats, None, bool]:
    """Yield the models of a path up to `size` nonzeros, and of longer paths if need be.

    Returns:
        Whether the best of them lay outside the box before its refit.
    """
    package = import_module("fastsparsegams")  # It is imported once, here, and not in each forked process.
    data = search.data
    refits = search.refits
    best_is_outside = False
    while size := min(size, search.max_support()):
        path = forking.call(partial(_fit_path, package, data, size, in_box), search.clock)
        if path is None:
            break
        for start, end in pairwise(path.indptr):
            coefficients = np.zeros(path.shape[0])
            coefficients[path.indices[start:end]] = path.data[start:end]
            best_before = refits.best
            yield coefficients
            if refits.best is not best_before or best_before.size == 0:
                best_is_outside = bool(((coefficients < data.lower) | (coefficients > data.upper)).any())
        if size >= search.max_support() or refits.best.size <= TUNING.near_end_fraction * size:
            break
        size *= 2
    return best_is_outside


def _propose(search: Search, options: Options) -> Iterator[Floats]:
    best_is_outside = yield from _paths(search, options.path_size, in_box=False)
    if best_is_outside:
        yield from _paths(search, options.path_size, in_box=True)


SOLVER = heuristics.solver(
    "l0learn", Options, _propose, _LOSSES, module="fastsparsegams", extra="l0learn", packages=("fastsparsegams",)
)

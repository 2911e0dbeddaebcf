"""Orthogonal matching pursuit (Pati and others, 1993), through scikit-learn. The result is its best size, refitted."""

from collections.abc import Iterator

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.schema import Settings
from brexbench.solvers.baselines import heuristics
from brexbench.solvers.baselines.heuristics import Search


class Options(Settings):
    """OMP has no options."""


def _propose(search: Search, options: Options) -> Iterator[Floats]:
    """Yield the model after each step.

    To return a path on N columns, scikit-learn allocates N × N numbers. So a first call finds the columns that are
    chosen at all, and a second, on those alone, takes the same steps and returns them.
    """
    from sklearn.linear_model import orthogonal_mp

    data = search.data
    steps = min(search.max_support(), data.y.size)
    if not steps:
        return
    last = np.atleast_1d(orthogonal_mp(data.A, data.y, n_nonzero_coefs=steps))
    chosen = np.flatnonzero(last)
    if chosen.size:
        path = orthogonal_mp(data.A[:, chosen], data.y, n_nonzero_coefs=chosen.size, return_path=True)
        for values in path.reshape(chosen.size, -1).T:
            coefficients = np.zeros(last.size)
            coefficients[chosen] = values
            yield coefficients


SOLVER = heuristics.solver(
    "omp", Options, _propose, ("ls",), module="sklearn", extra="sklearn", packages=("scikit-learn",)
)

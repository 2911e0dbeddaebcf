"""Orthogonal matching pursuit (Pati and others, 1993), through scikit-learn: its best size, after a refit."""

from collections.abc import Iterator

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.schema import Settings
from brexbench.solvers.baselines import heuristics
from brexbench.solvers.baselines.heuristics import Standardised


class Options(Settings):
    pass


def _path(data: Standardised, options: Settings) -> Iterator[Floats]:
    from sklearn.linear_model import orthogonal_mp

    size = min(data.most(), data.y.size)
    if size:
        length = np.linalg.norm(data.y)  # its test for an exact fit is absolute
        models = orthogonal_mp(data.A, data.y / length, n_nonzero_coefs=size, return_path=True)
        yield from length * models.reshape(data.A.shape[1], -1).T


SOLVER = heuristics.solver("omp", Options, _path, ("ls",), "sklearn")

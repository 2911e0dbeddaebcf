"""The minimax concave penalty (Zhang, 2010), through skglm: the lowest J0 along its paths, after a refit in the box."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from brexbench.core.kernels.jit import Floats
from brexbench.core.schema import Finite, Settings
from brexbench.solvers.baselines import heuristics
from brexbench.solvers.baselines.heuristics import Standardised

# Each model is solved to this share of its penalty.
_TOLERANCE = 1e-4


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class Options(Settings):
    # Its concavity, in units of the loss's curvature: near 1 it is almost ℓ0, and when large almost the lasso.
    gamma: Annotated[tuple[Annotated[Finite, Field(gt=1)], ...], BeforeValidator(_listed), Field(min_length=1)] = (
        1.1,
        3.0,
        10.0,
    )


def _one_path(data: Standardised, gamma: float) -> Iterator[Floats]:
    """Each model starts from the last. skglm averages the loss, so the columns get a mean square of 1."""
    from skglm import datafits, penalties, solvers

    rows, size = data.A.shape
    A = data.A * np.sqrt(rows)
    quadratic = data.loss == "ls"
    datafit = datafits.Quadratic() if quadratic else datafits.Logistic()
    intercept = data.intercept and not quadratic
    x, z = np.zeros(size + intercept), np.zeros(rows)
    for weight in data.penalties() / np.sqrt(rows):
        penalty = penalties.MCPenalty(weight, gamma if quadratic else 4 * gamma, data.positive)
        solver = solvers.AndersonCD(tol=_TOLERANCE * weight, fit_intercept=intercept, max_epochs=1000)
        x = solver.solve(A, data.y, datafit, penalty, x, z)[0]
        z = A @ x[:size] + x[size:].sum()
        yield x[:size] * np.sqrt(rows)
        if np.count_nonzero(x[:size]) > data.most():
            return


def _path(data: Standardised, options: Any) -> Iterator[Floats]:
    for gamma in options.gamma:
        yield from _one_path(data, gamma)


SOLVER = heuristics.solver("mcp", Options, _path, ("ls", "logistic"), "skglm")

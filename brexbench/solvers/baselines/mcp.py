"""The minimax concave penalty (MCP; Zhang, 2010), through skglm. The result is the best refit along its paths."""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field

from brexbench.core.kernels.jit import Floats
from brexbench.core.schema import Finite, Settings
from brexbench.solvers.baselines import heuristics
from brexbench.solvers.baselines.heuristics import Search


class Tuning(NamedTuple):
    """How closely each model of a path is solved, and when the path is saturated."""

    # skglm's tolerance is absolute, so it is set to this fraction of the penalty's weight.
    relative_tolerance: float = 1e-4
    # The most passes of coordinate descent over one working set. This bounds the time spent on a diverging fit.
    max_epochs: int = 1000
    # A logistic path ends when its loss is below this fraction of the empty model's. The classes are then separated,
    # and as MCP is bounded, the coefficients only grow from there on, ever more slowly.
    separated_fraction: float = 0.01
    # A least-squares path ends when its whole loss is below this fraction of what a further column would have to save.
    exact_fraction: float = 0.01


TUNING = Tuning()


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


_Concavities = Annotated[tuple[Annotated[Finite, Field(gt=1)], ...], BeforeValidator(_as_list), Field(min_length=1)]


class Options(Settings):
    """The options of `mcp`.

    Attributes:
        gamma: the parameter γ of each path, in units of the loss's curvature. Near 1 the penalty is almost ℓ0, and
            for a large γ it is almost the lasso's.
    """

    gamma: _Concavities = (1.1, 3.0, 10.0)


def _is_saturated(search: Search, predictor: Floats) -> bool:
    """Tell whether a model fits so well that the rest of its path would bring no useful column."""
    data = search.data
    if data.loss == "ls":
        return bool(np.sum((data.y - predictor) ** 2) / 2 < TUNING.exact_fraction * search.least_decrease())
    return bool(np.logaddexp(0, -data.signed_labels() * predictor).sum() < TUNING.separated_fraction * search.null_loss)


def _path(search: Search, gamma: float) -> Iterator[Floats]:
    """Yield the models of one path, each warm-started from the one before."""
    from skglm import datafits, penalties, solvers

    data = search.data
    n_rows, n_columns = data.A.shape
    # skglm averages the loss over the rows, so its columns get a mean square of 1.
    scale = np.sqrt(n_rows)
    A = data.A * scale
    if data.loss == "ls":
        datafit, y, curvature, fit_intercept = datafits.Quadratic(), data.y, 1.0, False  # The data are centred.
    else:
        datafit, y, curvature, fit_intercept = datafits.Logistic(), data.signed_labels(), 0.25, data.intercept
    x = np.zeros(n_columns + 1 if fit_intercept else n_columns)  # The intercept comes last.
    predictor = np.zeros(n_rows)
    for weight in search.penalty_weights():
        alpha = weight / scale
        penalty = penalties.MCPenalty(alpha, gamma / curvature, data.positive)
        solver = solvers.AndersonCD(
            tol=TUNING.relative_tolerance * alpha, fit_intercept=fit_intercept, max_epochs=TUNING.max_epochs
        )
        x = solver.solve(A, y, datafit, penalty, x, predictor)[0]
        support = np.flatnonzero(x[:n_columns])
        predictor = A[:, support] @ x[support] + x[n_columns:].sum()
        yield x[:n_columns] * scale
        if support.size > search.max_support() or _is_saturated(search, predictor):
            return


def _propose(search: Search, options: Options) -> Iterator[Floats]:
    for gamma in options.gamma:
        yield from _path(search, gamma)


SOLVER = heuristics.solver(
    "mcp", Options, _propose, ("ls", "logistic"), module="skglm", extra="skglm", packages=("scikit-learn", "skglm")
)

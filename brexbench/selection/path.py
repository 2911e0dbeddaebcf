"""Solutions over λ0.

A support's J0 is a line in λ0, with slope its size. The best models found are the lower envelope of those lines.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from brexbench.errors import InputError
from brexbench.kernels.jit import Floats, Ints
from brexbench.model import checks
from brexbench.model.design import design_of
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.local.sized import best_of_size
from brexbench.search.result import Result
from brexbench.solvers import api

_DEPTH = 1e-4  # the automatic grid ends at this fraction of F(empty model)


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted support. Its J0 at any lambda0 is loss + lambda0·nonzeros.

    Attributes:
        loss: F plus the ridge term.
        lambda0_min, lambda0_max: where it is the best model found; NaN if it is nowhere the best.
    """

    x: Floats
    intercept: float
    loss: float
    lambda0_min: float = math.nan
    lambda0_max: float = math.nan

    @property
    def support(self) -> Ints:
        return np.flatnonzero(self.x)

    @property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self.x))


@dataclass(frozen=True, eq=False)
class Path:
    """What `path` found. Iterating over it gives `models`.

    Attributes:
        models: each support that is the best found for some lambda0, from the empty model down.
        lambda0s: the values at which the solver ran, falling.
        results: the solver's Result at each of them.
    """

    models: Sequence[Model]
    lambda0s: Floats
    results: Sequence[Result]
    _found: Sequence[Model]

    def __iter__(self) -> Iterator[Model]:
        return iter(self.models)

    def __len__(self) -> int:
        return len(self.models)

    def __getitem__(self, index: int) -> Model:
        return self.models[index]

    def best(self, max_nonzeros: int) -> Model:
        """The lowest loss found with at most this many nonzeros, which may be a model that no lambda0 selects."""
        if max_nonzeros < 0:
            raise InputError(f"max_nonzeros: should be ≥ 0, not {max_nonzeros}")
        allowed = [model for model in (*self.models, *self._found) if model.nonzeros <= max_nonzeros]
        return min(allowed, key=lambda model: (model.loss, model.nonzeros))


def _crossing(smaller: Model, larger: Model) -> float:
    return (smaller.loss - larger.loss) / (larger.nonzeros - smaller.nonzeros)


def _envelope(by_size: dict[int, Model], lowest: float) -> list[Model]:
    hull: list[Model] = []
    for _, model in sorted(by_size.items()):
        if hull and _crossing(hull[-1], model) <= 0:
            continue
        while len(hull) > 1 and _crossing(hull[-1], model) >= _crossing(hull[-2], hull[-1]):
            hull.pop()
        hull.append(model)
    ends = [math.inf, *map(_crossing, hull, hull[1:]), 0.0]
    return [
        Model(model.x, model.intercept, model.loss, max(low, lowest), high)
        for model, high, low in zip(hull, ends, ends[1:], strict=False)
        if high >= lowest
    ]


def _grid(problem: Problem, lambda0s: ArrayLike | None, points: int) -> Floats:
    if lambda0s is None:
        if not (isinstance(points, int | np.integer) and points >= 2):
            raise InputError(f"points: should be a whole number ≥ 2, not {points!r}")
        # F ≥ 0, so no coefficient can pay a λ0 of F(empty model).
        return (problem.null_loss or 1.0) * np.geomspace(1, _DEPTH, points)
    values = [checks.number("lambda0s", value) for value in checks.floats("lambda0s", lambda0s).ravel().tolist()]
    if not values:
        raise InputError("lambda0s: is empty")
    return np.unique(values)[::-1]


class _Collection:
    """The lowest loss found for each number of nonzeros."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.by_size: dict[int, Model] = {}

    def add(self, x: Floats, intercept: float) -> None:
        size = int(np.count_nonzero(x))
        loss = self.problem.smooth(x, intercept)
        if size not in self.by_size or loss < self.by_size[size].loss:
            self.by_size[size] = Model(x, intercept, loss)

    def fill_sizes(self, largest: int, time_limit: float | None) -> None:
        """Search each size up to `largest` from its neighbours, since no λ0 may select it."""
        design = design_of(self.problem)
        for size in (*range(1, largest + 1), *range(largest - 1, 0, -1)):
            starts = [self.by_size[near].x for near in (size - 1, size, size + 1) if near in self.by_size]
            for x in starts:
                self.add(*design.to_user(best_of_size(design, design.from_user(x), size, Clock(time_limit))))


def path(
    problem: Problem, lambda0s: ArrayLike | None = None, *, solver: str = "swap", points: int = 50,
    max_nonzeros: int | None = None, time_limit: float | None = None, **options: Any,
) -> Path:  # fmt: skip
    """Solve a problem over falling values of lambda0, each from the last solution. Its own lambda0 is not used.

    Args:
        problem: the data, loss, box and ridge.
        lambda0s: a grid of your own. By default, `points` values from F(empty model) down to 1e-4 times that.
        solver: any name that `solve` takes. "swap" and "exact" are warm-started, and "exact" certifies each point.
        max_nonzeros: stop once a solution has more. The automatic grid stops past min(rows/2, 50) by default.
        time_limit: seconds for each value of lambda0.
        options: the solver's own.
    """
    module, _ = api.prepare(problem, solver, options)
    grid, design = _grid(problem, lambda0s, points), design_of(problem)
    if max_nonzeros is not None and not (isinstance(max_nonzeros, int | np.integer) and max_nonzeros >= 0):
        raise InputError(f"max_nonzeros: should be a whole number ≥ 0, not {max_nonzeros!r}")
    most = design.features if lambda0s is not None else min(max(design.rows // 2, 1), 50)
    most = most if max_nonzeros is None else max_nonzeros
    if solver == "swap" and time_limit is None:
        options = {"restarts": 15} | options
    found, results = _Collection(problem), []
    found.add(*design.to_user(design.empty()))
    for lambda0 in grid:
        if "start" in module.Options.model_fields:
            options = options | {"start": min(found.by_size.values(), key=lambda m: m.loss + lambda0 * m.nonzeros).x}
        result = api.solve(problem.with_lambda0(lambda0), solver, time_limit, **options)
        if result.status == "failed":
            raise RuntimeError(f"{solver} failed at lambda0 = {lambda0:g}: {result.message}")
        results.append(result)
        found.add(result.x, result.intercept)
        if result.support.size > most:
            break
    if "start" in module.Options.model_fields:
        with api.compile_kernels().limit(limits=1):
            found.fill_sizes(min(max(found.by_size), most, 50), time_limit)
    grid = grid[: len(results)]
    models = _envelope(found.by_size, float(grid[-1]))
    if max_nonzeros is not None:
        models = [model for model in models if model.nonzeros <= max_nonzeros]
    return Path(models, grid, results, list(found.by_size.values()))

"""From a config's settings to a Problem."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from brexbench.bench.planning import definitions, user_recipes
from brexbench.bench.planning.config import InstanceSettings
from brexbench.core import losses, operators
from brexbench.core.errors import InputError, require_memory
from brexbench.core.problem import Problem
from brexbench.io.dataset import Dataset
from brexbench.solvers.plugins.finding import Plugin

# What rows are for. The numbers also tell their random streams apart.
VALIDATION, TEST, _HELD_OUT = 1, 2, 3
# There are as many fresh rows as the instance has, unless they would take more than 80 MB.
_MOST_FRESH_ENTRIES, _FEWEST_FRESH_ROWS = 10_000_000, 10


def memory_needed(settings: InstanceSettings) -> float:
    """Bytes for a generated matrix, its transformed copy if any, and the solvers' vectors."""
    if settings.data or settings.has_own_recipe:
        return 0.0
    rows, columns = settings.shape
    copies = settings.drawn_by().copies
    copies = copies and max(copies, 1 + (settings.intercept or settings.standardize))
    return 8.0 * (copies * rows * columns + 100 * (rows + columns))


def require_room(settings: InstanceSettings) -> None:
    rows, columns = settings.shape
    require_memory(memory_needed(settings), f"a problem with M = {rows} and N = {columns}")


def generate(settings: InstanceSettings, index: int, own: Plugin | None = None) -> Dataset:
    """`own` is the user's recipe, if the settings name one."""
    if own is not None:
        return user_recipes.draw(settings, own, index)
    require_room(settings)
    recipe = settings.drawn_by()
    seeds = [settings.seed, settings.shape[1], index] if recipe.seeded_by_size else [settings.seed, index]
    return recipe.draw(np.random.default_rng(seeds), settings)


class Rows(NamedTuple):
    A: Any
    y: Any
    weights: Any = None


def _split(settings: InstanceSettings, data: Dataset) -> tuple[Rows, ...]:
    """The rows for the solvers and, with a `holdout`, its two halves: for validation, and for the test."""
    weights = data.weights if isinstance(settings.weights, str) else settings.weights
    if not settings.holdout:
        return (Rows(data.A, data.y, weights),)
    if operators.is_operator(data.A):
        raise InputError("holdout: needs a matrix, whose rows can be kept back, and not an operator")
    count = data.A.shape[0]
    for name, values in (("y", data.y), ("weights", weights)):
        if values is not None and np.shape(values)[:1] != (count,):
            raise InputError(f"{name}: should have one value for each of the {count} rows of A")
    held = round(settings.holdout * count)
    if not 2 <= held < count:
        raise InputError(f"holdout: keeps back {held} of {count} rows; it needs at least two, and must leave one")
    order = np.random.default_rng([settings.seed, count, _HELD_OUT]).permutation(count)
    A = sparse.csr_array(data.A) if sparse.issparse(data.A) else data.A
    parts = map(np.sort, (order[held:], order[: held // 2], order[held // 2 : held]))
    return tuple(Rows(A[rows], data.y[rows], None if weights is None else np.asarray(weights)[rows]) for rows in parts)


def unseen_rows(settings: InstanceSettings, data: Dataset, index: int, purpose: int) -> Rows | None:
    """Rows that no solver gets, for VALIDATION or for the TEST: those held out, or else fresh ones from the recipe."""
    if settings.holdout:
        return _split(settings, data)[purpose]
    if data.fresh_rows is None:
        return None
    rows, columns = data.A.shape
    rng = np.random.default_rng([settings.seed, index, columns, purpose])
    return Rows(*data.fresh_rows(rng, min(rows, max(_MOST_FRESH_ENTRIES // columns, _FEWEST_FRESH_ROWS))))


def problem_for(settings: InstanceSettings, data: Dataset, own_loss: Plugin | None = None) -> Problem:
    """`own_loss` is the user's loss, if the settings name one."""
    loss = settings.loss if own_loss is None else definitions.load_loss(own_loss)
    seen = _split(settings, data)[0]
    keep = sorted({*data.keep, *(column for column in settings.keep if isinstance(column, int))})
    drawn = {} if settings.data else data.settings  # a config does not take over what a file stored
    return Problem(
        seen.A,
        seen.y,
        loss,
        settings.lambda0,
        settings.lambda2,
        drawn.get("lower", settings.lower),
        drawn.get("upper", settings.upper),
        alpha=settings.alpha,
        background=settings.background if losses.named(loss).has_background else None,
        intercept=settings.intercept,
        standardize=settings.standardize,
        max_nonzeros=settings.max_nonzeros,
        keep=keep if settings.data else settings.keep,
        weights=seen.weights,
    )


def fingerprint_of(problem: Problem) -> str:
    """The data's fingerprint. Weights and kept columns count too: a config may give them by names in its file."""
    data = fingerprint(problem.A, problem.y)
    if problem.weights is None and not problem.keep.size:
        return data
    weights = b"" if problem.weights is None else problem.weights.tobytes()
    return hashlib.sha256(f"{data}{problem.keep.tolist()}".encode() + weights).hexdigest()


def fingerprint(A: Any, y: Any) -> str:
    """SHA-256 of the data's shape and values. An operator is known by its product with one vector."""
    digest = hashlib.sha256(repr(A.shape).encode())
    if operators.is_operator(A):
        A = operators.product(A, np.random.default_rng(0).standard_normal(A.shape[1]))
    for part in (A.data, A.indices, A.indptr, y) if sparse.issparse(A) else (A.T, y):
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()

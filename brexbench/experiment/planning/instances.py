"""From a config's settings to a Problem."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from brexbench.data.dataset import Dataset
from brexbench.errors import require_memory
from brexbench.experiment.planning.config import InstanceSettings
from brexbench.model.problem import Problem


def memory_needed(settings: InstanceSettings) -> float:
    """Bytes for a generated matrix, its transformed copy if any, and the solvers' vectors."""
    if settings.data:
        return 0.0
    rows, columns = settings.shape
    copies = max(settings.drawn_by().copies, 1 + (settings.intercept or settings.standardize))
    return 8.0 * (copies * rows * columns + 100 * (rows + columns))


def require_room(settings: InstanceSettings) -> None:
    rows, columns = settings.shape
    require_memory(memory_needed(settings), f"a problem with M = {rows} and N = {columns}")


def generate(settings: InstanceSettings, index: int) -> Dataset:
    require_room(settings)
    recipe = settings.drawn_by()
    seeds = [settings.seed, settings.shape[1], index] if recipe.seeded_by_size else [settings.seed, index]
    return recipe.draw(np.random.default_rng(seeds), settings)


def problem_for(settings: InstanceSettings, data: Dataset) -> Problem:
    keep = sorted({*data.keep, *(column for column in settings.keep if isinstance(column, int))})
    drawn = {} if settings.data else data.settings  # a config does not take over what a file stored
    return Problem(
        data.A,
        data.y,
        settings.loss,
        settings.lambda0,
        settings.lambda2,
        drawn.get("lower", settings.lower),
        drawn.get("upper", settings.upper),
        alpha=settings.alpha,
        background=settings.background,
        intercept=settings.intercept,
        standardize=settings.standardize,
        max_nonzeros=settings.max_nonzeros,
        keep=keep if settings.data else settings.keep,
        weights=data.weights if isinstance(settings.weights, str) else settings.weights,
    )


def fingerprint_of(problem: Problem) -> str:
    """The data's fingerprint. Weights and kept columns count too: a config may give them by names in its file."""
    data = fingerprint(problem.A, problem.y)
    if problem.weights is None and not problem.keep.size:
        return data
    weights = b"" if problem.weights is None else problem.weights.tobytes()
    return hashlib.sha256(f"{data}{problem.keep.tolist()}".encode() + weights).hexdigest()


def fingerprint(A: Any, y: Any) -> str:
    """SHA-256 of the data's shape and values."""
    digest = hashlib.sha256(repr(A.shape).encode())
    for part in (A.data, A.indices, A.indptr, y) if sparse.issparse(A) else (A.T, y):
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()

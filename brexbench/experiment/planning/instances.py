"""From a config's settings to a Problem."""

import hashlib
from typing import Any

import numpy as np
from scipy import sparse

from brexbench.data import synthetic
from brexbench.data.dataset import Dataset
from brexbench.errors import require_memory
from brexbench.experiment.planning.config import InstanceSettings
from brexbench.model.problem import Problem


def memory_needed(settings: InstanceSettings) -> float:
    """Bytes for a generated matrix, its transformed copy if any, and the solvers' vectors."""
    rows, columns = settings.M or 0, settings.N or 0
    copies = 4 if settings.loss == "kl" else 1 + (settings.intercept or settings.standardize)
    return 8.0 * (copies * rows * columns + 100 * (rows + columns))


def generate(settings: InstanceSettings, index: int) -> Dataset:
    assert settings.M is not None and settings.N is not None and settings.k is not None
    require_memory(memory_needed(settings), f"a problem with M = {settings.M} and N = {settings.N}")
    rng, amplitude = np.random.default_rng([settings.seed, index]), settings.planted_range()
    shape = settings.M, settings.N, settings.k
    if settings.loss == "kl":
        return synthetic.deconvolution(rng, *shape, settings.width, settings.background or 1.0, amplitude)
    noise = settings.snr if settings.loss == "ls" else settings.s
    return synthetic.regression(rng, *shape, settings.rho, settings.loss, noise, amplitude)


def problem_for(settings: InstanceSettings, data: Dataset) -> Problem:
    keep = sorted({*data.keep, *(column for column in settings.keep if isinstance(column, int))})
    return Problem(
        data.A, data.y, settings.loss, settings.lambda0, settings.lambda2, settings.lower, settings.upper,
        alpha=settings.alpha, background=settings.background, intercept=settings.intercept,
        standardize=settings.standardize, max_nonzeros=settings.max_nonzeros,
        keep=keep if settings.data else settings.keep,
        weights=data.weights if isinstance(settings.weights, str) else settings.weights,
    )  # fmt: skip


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

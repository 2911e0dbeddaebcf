"""What the adapters share."""

import numpy as np
from scipy import sparse

from brexbench.errors import InputError
from brexbench.model.problem import Problem


def require_plain(problem: Problem, name: str, losses: tuple[str, ...]) -> None:
    if problem.loss not in losses:
        raise InputError(f"{name}: takes the loss {' or '.join(losses)}, not {problem.loss}")
    for unsupported, what in (
        (problem.intercept, "an intercept"),
        (problem.standardize, "standardize"),
        (sparse.issparse(problem.A), "a sparse matrix"),
    ):
        if unsupported:
            raise InputError(f"{name}: cannot take {what}")


def symmetric_bound(problem: Problem) -> float | None:
    """B if the box is [−B, B] with B > 0 in every coordinate."""
    bound = float(problem.upper[0])
    return bound if bound > 0 and (problem.upper == bound).all() and (problem.lower == -bound).all() else None


def nonzero_columns(problem: Problem) -> np.ndarray:
    """The columns to pass on: both packages divide by each column's norm."""
    return np.flatnonzero(problem.A.any(axis=0))

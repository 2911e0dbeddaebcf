"""What the adapters share."""

import numpy as np
from scipy import sparse

from brexbench.errors import InputError
from brexbench.model.problem import Problem
from brexbench.search.result import Result


def require_plain(problem: Problem, name: str, losses: tuple[str, ...]) -> None:
    if problem.loss not in losses:
        raise InputError(f"{name}: takes the loss {' or '.join(losses)}, not {problem.loss}")
    for unsupported, what in (
        (problem.intercept, "an intercept"),
        (problem.standardize, "standardize"),
        (sparse.issparse(problem.A), "a sparse matrix"),
        (problem.max_nonzeros is not None, "max_nonzeros"),
        (problem.keep.size > 0, "keep"),
        (problem.weights is not None, "weights"),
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


def raised(name: str, error: Exception, x: np.ndarray) -> Result:
    """A peer's error as a failed run. Ctrl-C inside compiled code surfaces as a SystemError, and is passed on."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        cause = cause.__cause__ or cause.__context__
    return Result(x, status="failed", message=f"{name} raised {type(error).__name__}: {error}")

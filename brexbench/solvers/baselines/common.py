"""What the adapters share."""

from collections.abc import Collection
from importlib.util import find_spec

import numpy as np
from scipy import sparse

from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.messages import argument
from brexbench.core.problem import Problem
from brexbench.core.result import Result

# What a peer can take if it only proposes supports, which are then refitted.
REFITTED = ("an intercept", "standardize", "max_nonzeros")


def require_supported(problem: Problem, name: str, losses: Collection[str], takes: Collection[str] = ()) -> None:
    """Refuse any other loss, and each part of a problem that `takes` does not list."""
    if problem.loss not in losses:
        raise InputError(f"{name}: takes the loss {' or '.join(losses)}, not {problem.loss}")
    parts = {
        "an intercept": problem.intercept,
        "standardize": problem.standardize,
        "a sparse matrix": sparse.issparse(problem.A),
        argument("max_nonzeros"): problem.max_nonzeros is not None,
        "keep": problem.keep.size > 0,
        "weights": problem.weights is not None,
        "an offset": problem.offset is not None,
    }
    for part, present in parts.items():
        if present and part not in takes:
            raise InputError.about(name, "cannot take ", part)


def require_installed(name: str, package: str, extra: str = "") -> None:
    if find_spec(package) is None:
        extra = extra or name
        raise InputError(f"{name}: the package {package} is not installed; install brexbench with its {extra} extra")


def symmetric_bound(problem: Problem) -> float | None:
    """B if the box is [−B, B] with B > 0 in every coordinate."""
    bound = float(problem.upper[0])
    return bound if bound > 0 and (problem.upper == bound).all() and (problem.lower == -bound).all() else None


def usable_columns(problem: Problem) -> Ints:
    """The columns to pass on: those that the box lets in, and by whose norm a package can divide."""
    A = problem.A
    level = A[0] if problem.intercept else np.zeros(A.shape[1])
    varies = A[-1] != level  # which settles nearly all columns without a pass over the matrix
    others = np.flatnonzero(~varies)
    varies[others] = (A[:, others] != level[others]).any(axis=0)
    return np.flatnonzero(varies & (problem.lower < problem.upper))


def matrix_of(problem: Problem, columns: Ints) -> Floats:
    """These columns, read-only and in Fortran order. If they are all, no copy is charged to the peer's time."""
    if columns.size == problem.A.shape[1]:
        return problem.A
    A = np.asfortranarray(problem.A[:, columns])
    A.flags.writeable = False
    return A


def mean_square_length(problem: Problem, A: Floats, columns: Ints) -> float:
    """The factor between our ridge and one on columns of length 1, averaged over these columns, whose matrix is A."""
    squares = A.shape[0] * A.var(axis=0) if problem.intercept else np.einsum("ij,ij->j", A, A)
    return float(np.mean(squares / problem.scales[columns] ** 2))


def raised(name: str, error: Exception, x: Floats) -> Result:
    """A peer's error as a failed run. Ctrl-C inside compiled code surfaces as a SystemError, and is passed on."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        cause = cause.__cause__ or cause.__context__
    return Result(x, status="failed", message=f"{name} raised {type(error).__name__}: {error}")

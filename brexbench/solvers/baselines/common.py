"""The checks that an adapter makes before it calls its package, and the handling of the package's errors.

An adapter runs another package, called a peer, as one of our solvers.
"""

from collections.abc import Collection
from importlib.util import find_spec

from scipy import sparse

from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats
from brexbench.core.messages import argument
from brexbench.core.problem import Problem
from brexbench.core.result import Result


def require_supported(problem: Problem, name: str, losses: Collection[str], takes: Collection[str] = ()) -> None:
    """Refuse a problem that the peer called `name` cannot express.

    Args:
        problem: the problem to check.
        name: the peer's name in the registry.
        losses: the losses that it supports.
        takes: the optional parts of a problem that it supports, spelt as in the error message.
    """
    if not isinstance(problem.loss, str):
        raise InputError(f"{name}: cannot take a Loss of your own, because its package has only its built-in losses")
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


def require_installed(name: str, module: str, extra: str = "") -> None:
    """Refuse to run a peer whose `module` is missing. `extra` installs it, and by default has the peer's name."""
    if find_spec(module) is None:
        extra = extra or name
        raise InputError(f"{name}: the package {module} is not installed; install brexbench with its {extra} extra")


def symmetric_bound(problem: Problem) -> float | None:
    """Return B if the box is [−B, B] with the same B > 0 in every coordinate, and otherwise None."""
    bound = float(problem.upper[0])
    return bound if bound > 0 and (problem.upper == bound).all() and (problem.lower == -bound).all() else None


def failed_run(name: str, error: Exception, x: Floats) -> Result:
    """Turn a package's exception into a failed run.

    Ctrl-C inside compiled code surfaces as a SystemError. It is raised again as the KeyboardInterrupt that it was.
    """
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        cause = cause.__cause__ or cause.__context__
    return Result(x, status="failed", message=f"{name} raised {type(error).__name__}: {error}")

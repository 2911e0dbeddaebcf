"""`verify`: the checker, with the package's errors and its `Problem`."""

import os
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from brexbench.checker.blocks import Block, InvalidProof
from brexbench.checker.checking import check
from brexbench.checker.verdict import Verdict
from brexbench.core.errors import InputError

if TYPE_CHECKING:
    from brexbench.core.problem import Problem


def verify(path: str | os.PathLike[str], problem: "Problem | None" = None) -> Verdict:
    """Compute what a proof file proves, without the solver.

    Args:
        path: a file that `solve` or `select` wrote with `proof=`.
        problem: check the file's steps and model for this problem, in place of the file's own. It must have the same
            shape, and an intercept if the file's has one. Nothing in the file changes it: a proof with groups or a
            recomputed column is refused. A Problem states no criterion, so a proof of one keeps it, in place of J0.

    Returns:
        A verdict with `j0` or `score`, `lower_bound`, `gap`, and a `status` of "optimal" or "gap". It prints as words.

    Raises:
        InputError: the file is damaged, unfinished or no proof, or does not fit `problem`.

    Example:
        >>> solve(problem, "exact", proof="best.proof")
        >>> verify("best.proof", problem).status
        'optimal'
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: should be the name of a proof file, not {type(path).__name__}")
    try:
        return check(path) if problem is None else check(path, restate=partial(_restated, problem))
    except InvalidProof as fault:
        of_what = "" if problem is None else " for this problem"
        raise InputError(f"{path} is no valid proof{of_what}: {fault}") from None
    except MemoryError:
        raise InputError(f"{path} needs more memory than there is") from None


def _restated(problem: "Problem", block: Block) -> Block:
    """The file's `problem` block with all that a Problem states taken from this one."""
    from brexbench.core.problem import Problem

    if not isinstance(problem, Problem):
        raise InputError(f"problem: should be a Problem, not {type(problem).__name__}")
    if not isinstance(problem.A, np.ndarray) and not sparse.issparse(problem.A):
        raise InputError("problem: has an operator for A, and a proof needs the matrix")
    rows, columns = problem.A.shape
    shape = (block.integer("rows"), block.integer("columns"))
    if shape != (rows, columns):
        raise InputError(f"problem: is {rows}×{columns}, and the proof is of one that is {shape[0]}×{shape[1]}")
    if block.flag("intercept") != problem.intercept:
        raise InputError(f"problem: has {'an' if problem.intercept else 'no'} intercept, unlike the proof's")
    fields = {
        "loss": problem.loss,
        "lambda0": float(problem.lambda0),
        "lambda2": float(problem.lambda2),
        "background": float(problem.background or 0),
        "standardize": problem.standardize,
        "most": columns if problem.max_nonzeros is None else min(int(problem.max_nonzeros), columns),
        "names": None if problem.feature_names is None else list(map(str, problem.feature_names)),
    }
    arrays = {name: array for name, array in block.arrays.items() if name not in ("indices", "indptr")}
    arrays |= {
        "y": problem.y,
        "weights": np.ones(rows) if problem.weights is None else problem.weights,
        "offset": np.zeros(rows) if problem.offset is None else problem.offset,
        "lower": problem.lower,
        "upper": problem.upper,
        "keep": problem.keep,
    }
    if sparse.issparse(problem.A):
        A = sparse.csc_array(problem.A)
        arrays |= {"values": A.data, "indices": A.indices, "indptr": A.indptr}
    else:
        arrays["values"] = problem.A.ravel(order="F")
    return Block(block.fields | fields, arrays)

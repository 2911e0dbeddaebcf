"""Find columns that are nearly linearly dependent.

A tolerance decides that, so the answer only tells the search where to branch, and where to look for an exact
dependency. No bound relies on it.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.branch_and_bound.array_types import Bools


class ConditioningSettings(NamedTuple):
    """The tolerances of the test for dependent columns."""

    # Columns of norm 1 count as nearly dependent if the squared norm of a unit combination is below this.
    dependent: float = 1e-9
    # A column takes part in such a combination if its coefficient is at least this share of the largest.
    min_coefficient: float = 1e-7


SETTINGS = ConditioningSettings()


def first_dependent(H: Floats) -> tuple[Ints, Floats] | None:
    """Find the first near dependency among the columns whose Gram matrix is H, or return None.

    Return its columns, of which the last is spanned by the others, and the size of each one's coefficient.
    """
    root = np.sqrt(H.diagonal()) + 1e-150
    H = H / root / root[:, None]
    factor, failed = lapack.dpotrf(H - SETTINGS.dependent * np.eye(len(H)), lower=True)
    if not failed:
        return None
    n = failed - 1
    parts = np.append(np.abs(np.linalg.solve(H[:n, :n], H[:n, n])), 1.0)
    members = np.append(np.flatnonzero(parts[:n] > SETTINGS.min_coefficient * parts.max()), n)
    return members, parts[members]


def separating(values: Floats, undecided: Bools) -> int | None:
    """Return an undecided column that takes part in a dependency, if there is one.

    `values` has a row for each column, with its entries in the observations that the fit does not separate.
    """
    values = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-150)
    strengths, directions = np.linalg.eigh(values @ values.T)
    parts = (directions[:, strengths < SETTINGS.dependent] ** 2).sum(axis=1) * undecided
    return int(np.argmax(parts)) if parts.max() > SETTINGS.min_coefficient else None

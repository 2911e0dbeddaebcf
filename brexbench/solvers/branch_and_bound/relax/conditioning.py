"""Find columns that are nearly dependent. A tolerance decides that, so it only says where to look and to branch."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, Ints

# Columns of unit length count as nearly dependent if a combination's square is below this. That only steers.
_WEAK = 1e-9
# A column takes part in such a combination if its factor is this large, relative to the largest.
_PART = 1e-7


def first_dependent(H: Floats) -> tuple[Ints, Floats] | None:
    """The columns of the first near dependence, and the size of each one's part in it. The others span the last."""
    root = np.sqrt(H.diagonal()) + 1e-150
    H = H / root / root[:, None]
    factor, failed = lapack.dpotrf(H - _WEAK * np.eye(len(H)), lower=True)
    if not failed:
        return None
    n = failed - 1
    parts = np.append(np.abs(np.linalg.solve(H[:n, :n], H[:n, n])), 1.0)
    members = np.append(np.flatnonzero(parts[:n] > _PART * parts.max()), n)
    return members, parts[members]


def separating(values: Floats, undecided: Any) -> int | None:
    """An undecided column among those that the remaining rows leave dependent, if there is one."""
    values = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-150)
    strengths, directions = np.linalg.eigh(values @ values.T)
    parts = (directions[:, strengths < _WEAK] ** 2).sum(axis=1) * undecided
    return int(np.argmax(parts)) if parts.max() > _PART else None

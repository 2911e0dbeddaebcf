"""Diagonal extraction: find a large d > 0 for which H − diag(d) is proved to be positive semidefinite.

H is the Gram matrix AᵀWA. Least squares can then move Σ d·x²/2 from the loss to the ridge term, which strengthens the
perspective relaxation (Frangioni and Gentile, 2007). A low-rank iteration for the semidefinite program proposes d, and
a Cholesky factorisation with a margin for rounding error proves it.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. `gamma(n)` bounds the
relative rounding error of a sum of n products. Numba compiles the functions marked `@entry`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from brexbench.core.accurate import gamma
from brexbench.core.kernels.jit import Floats, entry
from brexbench.core.kernels.vectors import dot4
from brexbench.core.numerics import deadline


class DiagonalSettings(NamedTuple):
    """The tuning of the search for a diagonal. It affects the diagonal's size, and not its validity."""

    # The multiplier of the semidefinite constraint is sought as VᵀV, with V of this rank. The kernels assume 8 rows.
    rank: int = 8
    # Each sweep improves the diagonal, and costs rank·n² multiplications.
    sweeps: int = 25
    # Columns that need no ridge take this share of H. They still get some, as it makes their conjugates finite.
    token_share: float = 0.002
    # The largest eigenvalue is only estimated, so these shares of the diagonal are tried in turn.
    trial_shares: tuple[float, ...] = (0.995, 0.97, 0.85, 0.5)
    # Each step of the power method improves that estimate, and costs 4·n² multiplications.
    power_steps: int = 60
    # The clock is checked after reading this many entries, which takes about a tenth of a second.
    entries_at_once: int = 50_000_000


SETTINGS = DiagonalSettings()


@entry
def _dominate(K: Floats, V: Floats, Kv: Floats, out: Floats, sweeps: int) -> None:
    """Choose out with diag(out) ⪰ K nearly, and Σ out^(−1/2) as large as may be, for K with a unit diagonal.

    At the optimum (diag(out) − K)·Vᵀ = 0, and column j of V has length out_j^(−3/4). Each step solves that for one j.
    """
    for _ in range(sweeps):
        for j in range(out.size):
            for r in range(0, SETTINGS.rank, 4):
                Kv[r], Kv[r + 1], Kv[r + 2], Kv[r + 3] = dot4(K[j], V[r], V[r + 1], V[r + 2], V[r + 3])
            square = 1e-200
            for r in range(SETTINGS.rank):
                Kv[r] -= V[r, j]
                square += Kv[r] ** 2
            norm = math.sqrt(square)
            root = math.sqrt(out[j])
            length = 1.0 / (root * math.sqrt(root))
            out[j] = 1.0 + norm / length
            for r in range(SETTINGS.rank):
                V[r, j] = Kv[r] * length / norm


@entry
def _top_eigenvalue(K: Floats, scale: Floats, V: Floats, product: Floats, steps: int) -> float:
    """An estimate of the largest eigenvalue of diag(scale)·K, by the power method from four rows of V."""
    top = 0.0
    for _ in range(steps):
        for j in range(scale.size):
            product[0, j], product[1, j], product[2, j], product[3, j] = dot4(K[j], V[0], V[1], V[2], V[3])
        for r in range(4):
            above = 0.0
            below = 1e-200
            for j in range(scale.size):
                above = above + V[r, j] * product[r, j]
                below = below + V[r, j] ** 2 / scale[j]
            top = max(top, above / below)
            for j in range(scale.size):
                V[r, j] = product[r, j] * scale[j] / math.sqrt(below)
    return top


def _in_parts(passes: int, n: int) -> Iterator[int]:
    """So many passes over an n × n matrix, in parts with a look at the clock before each."""
    part = max(SETTINGS.entries_at_once // n**2, 1)
    for done in range(0, passes, part):
        deadline.check()
        yield min(part, passes - done)


def _largest(K: Floats, start: Floats) -> Floats:
    """Propose a large d with diag(1/d) ⪰ K, where K is the inverse of H. Nothing is proved here."""
    n = len(K)
    root = np.sqrt(K.diagonal())
    K = K / root / root[:, None]
    majorant = np.ones(n)
    V = start[:, :n].copy()
    for sweeps in _in_parts(SETTINGS.sweeps, n):
        _dominate(K, V, np.empty(SETTINGS.rank), majorant, sweeps)
    # The rows of V are near eigenvectors of eigenvalue 1, and the rest of the start finds any that are higher.
    V[:4] += start[4:, :n] / majorant
    top = max(
        _top_eigenvalue(K, 1 / majorant, V, np.empty((4, n)), steps) for steps in _in_parts(SETTINGS.power_steps, n)
    )
    return 1 / (majorant * root**2 * max(top, 1.0))


def proved(H: Floats, lengths: Floats, rows: int, wanted: NDArray[np.bool_]) -> Floats | None:
    """A diagonal that is large on the `wanted` columns, or None if H is too near to singular to prove one.

    H and the Cholesky factorisation err by at most gamma·lengths_i·lengths_j in each entry, so by n·gamma·lengths² in
    the semidefinite order. If the factorisation ends with that taken off too, the exact H − diag(d) is ⪰ 0.
    """
    n = len(H)
    each = np.diag_indices(len(H))
    reduced = np.array(H, order="F")
    reduced[each] -= n * gamma(rows + 2 * n) * lengths**2
    factor, failed = lapack.dpotrf(reduced, lower=True)
    if failed or not np.isfinite(factor[each]).all():
        return None
    deadline.check()
    K = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    deadline.check()
    d = SETTINGS.token_share / (n * K[each])
    chosen = np.flatnonzero(wanted)
    if chosen.size:
        part = K[chosen[:, None], chosen]
        # A start that is as good as random, but always the same.
        start = np.cos(np.outer(np.arange(1, SETTINGS.rank + 1), np.arange(1.0, n + 1) ** 2))
        d[chosen] = _largest(np.ascontiguousarray(part + np.tril(part, -1).T), start)
    if not ((d > 0) & (d < np.inf)).all():
        return None
    for share in (*SETTINGS.trial_shares, 1 / (2 * n)):
        deadline.check()
        trial = reduced.copy(order="F")
        trial[each] -= share * d
        factor, failed = lapack.dpotrf(trial, lower=True, overwrite_a=True, clean=False)
        if not failed and np.isfinite(factor[each]).all():
            return share * d
    return None

"""Where a node's quadratic bound is best made linear. Nothing here is a proof."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, entry
from brexbench.selection.terms.bounds.duals import Quadratic

# The semidefinite relaxation is sought with this rank, in this many sweeps; then the convex one that it leads to.
_RANK, _SWEEPS, _DESCENTS = 4, 25, 30
# The least share of its own curvature that a term lends, and the share of the largest possible that is taken.
_TOKEN, _SAFE = 0.01, 0.995
# A unit diagonal gets this much more before it is inverted.
_GUARD = 1e-9


class Tangent(NamedTuple):
    ceiling: Floats
    point: Floats
    shares: Floats  # how far the relaxation leaves each term out, from 0 to 1


@entry
def _lend(H: Floats, centre: Floats, prices: Floats, V: Floats, residual: Floats, lent: Floats) -> None:
    """Choose the diagonal, nearly below H, that gives the best perspective relaxation.

    That relaxation's dual is to minimise (x − centre)ᵀH(x − centre)/2 + tr(UᵀHU)/2 + Σ price·x²/(x² + ‖U‖²), where
    row 0 of V is x − centre and the others are U. For one term's x and ‖U‖, it is an eigenvalue problem of order 2.
    """
    for _ in range(_SWEEPS):
        for g in range(centre.size):
            h = H[g, g]
            for r in range(len(V)):
                total = h * V[r, g]
                for i in range(centre.size):
                    total -= H[g, i] * V[r, i]
                residual[r] = total
            a = residual[0] + h * centre[g]
            square = 1e-200
            for r in range(1, len(V)):
                square += residual[r] ** 2
            b = math.sqrt(square)
            half = (a * a - square) / 2 - h * prices[g]
            root = math.sqrt(half * half + a * a * square)
            cosine, sine = (half + root, a * b) if half > 0 else (a * b, root - half)
            norm = cosine * cosine + sine * sine + 1e-300
            length = (a * cosine + b * sine) / (h * norm)
            V[0, g] = length * cosine - centre[g]
            for r in range(1, len(V)):
                V[r, g] = length * sine * residual[r] / b
            lent[g] = min(max(2 * prices[g] * cosine * cosine / (norm * norm * length * length + 1e-300), _TOKEN), h)


@entry
def _relax(H: Floats, centre: Floats, prices: Floats, lent: Floats, x: Floats) -> None:
    """Minimise the perspective relaxation with this diagonal, one term at a time."""
    for _ in range(_DESCENTS):
        for g in range(centre.size):
            h = H[g, g]
            a = h * x[g]
            for i in range(centre.size):
                a += H[g, i] * (centre[i] - x[i])
            excess = max(abs(a) - math.sqrt(2 * prices[g] * lent[g]), 0.0)
            x[g] = math.copysign(min(excess / (h - lent[g]), abs(a) / h), a)


def choose(bound: Quadratic, prices: Floats) -> Tangent | None:
    """The linear bound that is best if keeping each term costs its price."""
    n = prices.size
    if not (n and (bound.Q.diagonal() > 0).all()):
        return None
    lengths = np.sqrt(bound.Q.diagonal())
    unit = prices.max()
    K = bound.Q / lengths / lengths[:, None]
    K.flat[:: n + 1] += _GUARD
    _, H, failed = lapack.dposv(K, np.eye(n))
    centre = bound.linear / lengths / math.sqrt(unit)
    if failed or not np.isfinite(centre).all():
        return None
    V = 0.3 * np.cos(np.outer(np.arange(_RANK + 1), np.arange(1.0, n + 1) ** 2))  # scattered, and always the same
    V[0] = 0.0
    lent = np.empty(n)
    _lend(H.T, centre, prices / unit, V, np.empty(_RANK + 1), lent)
    root = np.sqrt(lent)
    eigenvalues, _, failed = lapack.dsyev(K * root * root[:, None], compute_v=False)
    if failed or not eigenvalues[-1] > 0:
        return None
    lent *= _SAFE / eigenvalues[-1]
    x = V[0] + centre
    _relax(H.T, centre, prices / unit, lent, x)
    force = H @ (centre - x)
    residual = force + lent * x
    shares = np.clip(np.divide(force, residual, out=np.ones(n), where=residual != 0), 0.0, 1.0)
    scale = math.sqrt(unit) / lengths
    return Tangent(lengths**2 / lent, force * scale, shares)


def warm_up() -> None:
    choose(Quadratic(0.0, np.ones(2), np.eye(2), 0.0), np.ones(2))

"""Where a node's quadratic bound is best made linear. Nothing here is a proof."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import perspective
from brexbench.selection.terms.bounds.duals import Quadratic

# The semidefinite relaxation is sought with this rank.
_RANK = 4
# The share of the largest possible diagonal that is taken.
_SAFE = 0.995
# A unit diagonal gets this much more before it is inverted.
_GUARD = 1e-9


class Tangent(NamedTuple):
    ceiling: Floats
    point: Floats
    shares: Floats  # how far the relaxation leaves each term out, from 0 to 1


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
    perspective.choose_diagonal(H.T, centre, prices / unit, V, np.empty(_RANK + 1), lent)
    root = np.sqrt(lent)
    eigenvalues, _, failed = lapack.dsyev(K * root * root[:, None], compute_v=False)
    if failed or not eigenvalues[-1] > 0:
        return None
    lent *= _SAFE / eigenvalues[-1]
    x = V[0] + centre
    perspective.minimise(H.T, centre, prices / unit, lent, x)
    force = H @ (centre - x)
    residual = force + lent * x
    shares = np.clip(np.divide(force, residual, out=np.ones(n), where=residual != 0), 0.0, 1.0)
    scale = math.sqrt(unit) / lengths
    return Tangent(lengths**2 / lent, force * scale, shares)

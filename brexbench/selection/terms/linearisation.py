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


class Linearisation(NamedTuple):
    diagonal: Floats
    point: Floats
    shares: Floats  # how far the relaxation leaves each term out, from 0 to 1


def choose(bound: Quadratic, charges: Floats) -> Linearisation | None:
    """The linear bound that is best if keeping each term costs its price."""
    n = charges.size
    if not (n and (bound.Q.diagonal() > 0).all()):
        return None
    lengths = np.sqrt(bound.Q.diagonal())
    unit = charges.max()
    K = bound.Q / lengths / lengths[:, None]
    K.flat[:: n + 1] += _GUARD
    _, H, failed = lapack.dposv(K, np.eye(n))
    centre = bound.linear / lengths / math.sqrt(unit)
    if failed or not np.isfinite(centre).all():
        return None
    V = 0.3 * np.cos(np.outer(np.arange(_RANK + 1), np.arange(1.0, n + 1) ** 2))  # scattered, and always the same
    V[0] = 0.0
    extracted = np.empty(n)
    perspective.choose_diagonal(H.T, centre, charges / unit, V, np.empty(_RANK + 1), extracted)
    root = np.sqrt(extracted)
    eigenvalues, _, failed = lapack.dsyev(K * root * root[:, None], compute_v=False)
    if failed or not eigenvalues[-1] > 0:
        return None
    extracted *= _SAFE / eigenvalues[-1]
    x = V[0] + centre
    perspective.minimise(H.T, centre, charges / unit, extracted, x)
    gradient = H @ (centre - x)
    residual = gradient + extracted * x
    shares = np.clip(np.divide(gradient, residual, out=np.ones(n), where=residual != 0), 0.0, 1.0)
    scale = math.sqrt(unit) / lengths
    return Linearisation(lengths**2 / extracted, gradient * scale, shares)

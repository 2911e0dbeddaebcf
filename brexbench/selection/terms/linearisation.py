"""Choose how a node's quadratic bound is replaced by one that is separable in the terms.

The bound is the dual function of the node's loss, which is a concave quadratic in s, where s_g in [0, 1] says how far
term g is left out of the model (see `bounds.duals.Quadratic`).

The choice comes from the perspective relaxation (Frangioni and Gentile, 2006) of a small ℓ0 problem with one variable
for each term. A diagonal is extracted from its Hessian by a low-rank semidefinite program, and the relaxation is then
minimised. `bounds.rank_curves` proves a bound for each model size from any such choice, so nothing here affects
validity.

This is part of the branch-and-bound over terms, which `select` uses. A *term* is a set of columns that enter a model
together.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import perspective
from brexbench.selection.terms.bounds.duals import Quadratic


class LinearisationSettings(NamedTuple):
    """Tuning settings of the diagonal extraction."""

    # The rank of the semidefinite program's factor. A higher rank may give a stronger bound, and costs more.
    rank: int = 4
    # This share of the largest feasible diagonal is extracted, so that what remains is provably positive definite.
    diagonal_share: float = 0.995
    # This is added to a unit diagonal before the matrix is inverted.
    regularisation: float = 1e-9


SETTINGS = LinearisationSettings()


class Linearisation(NamedTuple):
    """The choices that turn a quadratic bound with the matrix Q into a separable one.

    Attributes:
        diagonal: a vector d such that diag(d) − Q should be positive semidefinite.
        point: the point at which the convex quadratic of diag(d) − Q is replaced by its tangent.
        exclusion: for each term, the extent to which the relaxation leaves it out, from 0 to 1.
    """

    diagonal: Floats
    point: Floats
    exclusion: Floats


def choose(bound: Quadratic, penalties: Floats) -> Linearisation | None:
    """Return the best linearisation when including each term costs its entry of `penalties`, or None on failure."""
    n = penalties.size
    if not (n and (bound.Q.diagonal() > 0).all()):
        return None
    norms = np.sqrt(bound.Q.diagonal())
    largest = penalties.max()
    K = bound.Q / norms / norms[:, None]
    K.flat[:: n + 1] += SETTINGS.regularisation
    _, H, failed = lapack.dposv(K, np.eye(n))
    minimiser = bound.linear / norms / math.sqrt(largest)
    if failed or not np.isfinite(minimiser).all():
        return None
    V = 0.3 * np.cos(np.outer(np.arange(SETTINGS.rank + 1), np.arange(1.0, n + 1) ** 2))  # a deterministic start
    V[0] = 0.0
    extracted = np.empty(n)
    perspective.choose_diagonal(H.T, minimiser, penalties / largest, V, np.empty(SETTINGS.rank + 1), extracted)
    root = np.sqrt(extracted)
    eigenvalues, _, failed = lapack.dsyev(K * root * root[:, None], compute_v=False)
    if failed or not eigenvalues[-1] > 0:
        return None
    extracted *= SETTINGS.diagonal_share / eigenvalues[-1]
    x = V[0] + minimiser
    perspective.minimise(H.T, minimiser, penalties / largest, extracted, x)
    gradient = H @ (minimiser - x)
    shifted_gradient = gradient + extracted * x
    exclusion = np.clip(np.divide(gradient, shifted_gradient, out=np.ones(n), where=shifted_gradient != 0), 0.0, 1.0)
    scale = math.sqrt(largest) / norms
    return Linearisation(norms**2 / extracted, gradient * scale, exclusion)

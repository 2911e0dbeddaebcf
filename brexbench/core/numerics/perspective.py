"""Coordinate descent for the perspective relaxation of a small quadratic problem with a cost for each nonzero.

The problem is to minimise (x − centre)ᵀH(x − centre)/2 + Σ cost_g·[x_g ≠ 0]. A diagonal d with H − diag(d) positive
semidefinite is extracted from H, and each d_g·x_g²/2 + cost_g·[x_g ≠ 0] is replaced by its convex envelope. See
Frangioni and Gentile, "Perspective cuts for a class of convex 0-1 mixed integer programs", Mathematical Programming 106
(2006). The results only guide a search, so they need not be accurate.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, entry


class PerspectiveSettings(NamedTuple):
    """The effort that is spent on the relaxation. More sweeps give a tighter bound, at a higher cost for each node."""

    # The number of passes over the variables when the diagonal is chosen.
    diagonal_sweeps: int = 25
    # The number of passes when the relaxation is minimised.
    descent_sweeps: int = 30
    # The smallest entry of the diagonal, so that every variable keeps some fraction of its own curvature.
    min_diagonal: float = 0.01


SETTINGS = PerspectiveSettings()


@entry
def choose_diagonal(H: Floats, centre: Floats, costs: Floats, V: Floats, residual: Floats, diagonal: Floats) -> None:
    """Set `diagonal` to approximately the one that gives the tightest relaxation. It may be slightly infeasible.

    The dual of that semidefinite program, in a low-rank form, is to minimise (x − centre)ᵀH(x − centre)/2 + tr(UᵀHU)/2
    + Σ cost_g·x_g²/(x_g² + ‖U_g‖²). Row 0 of V holds x − centre, and the other rows hold Uᵀ. Minimising over one
    variable's x_g and ‖U_g‖ is an eigenvalue problem of order 2. `residual` is workspace.
    """
    for _ in range(SETTINGS.diagonal_sweeps):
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
            half = (a * a - square) / 2 - h * costs[g]
            root = math.sqrt(half * half + a * a * square)
            cosine, sine = (half + root, a * b) if half > 0 else (a * b, root - half)
            norm = cosine * cosine + sine * sine + 1e-300
            length = (a * cosine + b * sine) / (h * norm)
            V[0, g] = length * cosine - centre[g]
            for r in range(1, len(V)):
                V[r, g] = length * sine * residual[r] / b
            extracted = 2 * costs[g] * cosine * cosine / (norm * norm * length * length + 1e-300)
            diagonal[g] = min(max(extracted, SETTINGS.min_diagonal), h)


@entry
def minimise(H: Floats, centre: Floats, costs: Floats, diagonal: Floats, x: Floats) -> None:
    """Minimise the perspective relaxation with this diagonal by cyclic coordinate descent, updating x in place."""
    for _ in range(SETTINGS.descent_sweeps):
        for g in range(centre.size):
            h = H[g, g]
            a = h * x[g]
            for i in range(centre.size):
                a += H[g, i] * (centre[i] - x[i])
            excess = max(abs(a) - math.sqrt(2 * costs[g] * diagonal[g]), 0.0)
            x[g] = math.copysign(min(excess / (h - diagonal[g]), abs(a) / h), a)


def warm_up() -> None:
    """Compile both kernels, or load them from the cache."""
    H, ones, diagonal = np.eye(2), np.ones(2), np.empty(2)
    choose_diagonal(H, ones, ones, np.ones((2, 2)), np.empty(2), diagonal)
    minimise(H, ones, ones, diagonal / 2, np.zeros(2))

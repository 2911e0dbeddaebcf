"""Coordinate descent for the perspective relaxation of a small convex quadratic with a cost for each nonzero."""

import math

import numpy as np

from brexbench.core.kernels.jit import Floats, entry

_SWEEPS = 25
_DESCENTS = 30
# The least share of its own curvature that a variable puts into the diagonal.
_TOKEN = 0.01


@entry
def choose_diagonal(H: Floats, centre: Floats, prices: Floats, V: Floats, residual: Floats, lent: Floats) -> None:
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
def minimise(H: Floats, centre: Floats, prices: Floats, lent: Floats, x: Floats) -> None:
    """Minimise the perspective relaxation with this diagonal, one term at a time."""
    for _ in range(_DESCENTS):
        for g in range(centre.size):
            h = H[g, g]
            a = h * x[g]
            for i in range(centre.size):
                a += H[g, i] * (centre[i] - x[i])
            excess = max(abs(a) - math.sqrt(2 * prices[g] * lent[g]), 0.0)
            x[g] = math.copysign(min(excess / (h - lent[g]), abs(a) / h), a)


def warm_up() -> None:
    H, ones, diagonal = np.eye(2).T, np.ones(2), np.empty(2)
    choose_diagonal(H, ones, ones, np.ones((2, 2)), np.empty(2), diagonal)
    minimise(H, ones, ones, diagonal / 2, np.zeros(2))

"""β, the B-rex penalty of one coordinate (Proposition 1), its prox (Proposition 2) and its tangents (Section IV-B).

Each side of 0 is handled in magnitudes, t = |x|. Row 0 of a two-row array is the side x > 0, and row 1 the side x < 0.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, entry, kernel
from brexbench.solvers.brex.generators import POWER, Generator, psi, psi_prime, psi_second


class Penalty(NamedTuple):
    """η is 0 on a side that does not exist, and for a coordinate that is not penalised."""

    generator: Generator
    lambda0: Floats
    gamma: Floats
    eta: Floats
    kappa: Floats
    bound: Floats

    def value(self, x: Floats) -> float:
        terms = np.empty(x.size)
        values(self, x, terms)
        return float(terms.sum())


@kernel
def beta(pen: Penalty, side: int, j: int, t: float) -> float:
    """Proposition 1: β(t) = ψ(0) − ψ(t) + κ·t up to η, and λ0 beyond."""
    if t > pen.eta[side, j]:
        return pen.lambda0[j]
    return pen.kappa[side, j] * t - pen.gamma[j] * psi(pen.generator, t)


@kernel
def beta_prime(pen: Penalty, side: int, j: int, t: float) -> float:
    """β′(t) for t ≤ η; at η, from the left."""
    return max(pen.kappa[side, j] - pen.gamma[j] * psi_prime(pen.generator, t), 0.0)


@kernel
def _stationary(pen: Penalty, side: int, j: int, t: float, step: float) -> float:
    """The root of v − step·ψ′(v) = t − step·κ in Proposition 2 that is a local minimiser inside (0, η); or else 0.

    The derivative is convex, so Newton's method from η descends to its largest root, or shows that it has none.
    """
    g = pen.generator
    scale = step * pen.gamma[j]
    v = pen.eta[side, j]
    offset = step * pen.kappa[side, j] - t
    if g.kind == POWER and g.p == 2.0:
        return -offset / (1.0 - scale) if scale < 1.0 and 0.0 < -offset < v * (1.0 - scale) else 0.0
    for iteration in range(200):
        derivative = v - scale * psi_prime(g, v) + offset
        second = 1.0 - scale * psi_second(g, v)
        if second <= 0.0 or (derivative <= 0.0 and iteration == 0):
            return 0.0
        move = derivative / second
        if move <= 1e-15 * v:
            break
        v -= move
        if v <= 0.0:
            return 0.0
    return v


@kernel
def prox(pen: Penalty, side: int, j: int, t: float, step: float) -> float:
    """Proposition 2: the v that minimises step·β(v) + (v − t)²/2 is 0, or t clipped to [η, bound], or a root."""
    flat = min(max(t, pen.eta[side, j]), pen.bound[side, j])
    if pen.eta[side, j] == 0.0:
        return flat
    best = 0.0
    lowest = 0.0
    for v in (flat, _stationary(pen, side, j, t, step)):
        cost = step * beta(pen, side, j, v) + v * (0.5 * v - t)
        if cost < lowest:
            best = v
            lowest = cost
    return best


@entry
def values(pen: Penalty, x: Floats, out: Floats) -> None:
    for j in range(x.size):
        out[j] = beta(pen, int(x[j] < 0.0), j, abs(x[j]))


@entry
def proxes(pen: Penalty, x: Floats, steps: Floats, out: Floats) -> None:
    for j in range(x.size):
        v = prox(pen, int(x[j] < 0.0), j, abs(x[j]), steps[j])
        out[j] = -v if x[j] < 0.0 else v


@entry
def tangents(pen: Penalty, x: Floats, out: Floats) -> None:
    """IRL1's weight on each side: a constant plus the weighted |v| lies above β, and touches it at x.

    The tangent at t meets the axis at a height that is the same on both sides. A side that ends before t has no
    such tangent, and takes the line from that height to its own end.
    """
    at_zero = psi_prime(pen.generator, 0.0)
    for side in range(2):
        ends, kappa, gamma, weights = pen.eta[side], pen.kappa[side], pen.gamma, out[side]
        for j in range(x.size):
            weights[j] = max(kappa[j] - gamma[j] * at_zero, 0.0) if ends[j] > 0.0 else 0.0
    for j in range(x.size):
        if x[j] == 0.0:
            continue
        own = int(x[j] < 0.0)
        t = min(abs(x[j]), pen.eta[own, j])
        for side in range(2):
            eta = pen.eta[side, j]
            if eta == 0.0 or abs(x[j]) > t:
                out[side, j] = 0.0
            elif t <= eta:
                out[side, j] = beta_prime(pen, side, j, t)
            else:
                height = beta(pen, own, j, t) - beta_prime(pen, own, j, t) * t
                out[side, j] = max(beta(pen, side, j, eta) - height, 0.0) / eta


@entry
def chord_slopes(g: Generator, lambda0: float, gamma: Floats, eta: Floats, out: Floats) -> None:
    """Both cases of Proposition 1 in one: κ = (λ0 + ψ(η) − ψ(0))/η, which makes β reach λ0 at η."""
    for side in range(2):
        for j in range(gamma.size):
            end = eta[side, j]
            out[side, j] = (lambda0 + gamma[j] * psi(g, end)) / end if end > 0.0 else 0.0

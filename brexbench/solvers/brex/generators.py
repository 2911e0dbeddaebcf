"""The generating functions ψ of B-rex (Section II), for t = |x| ≥ 0. Each is γ > 0 times one of these:

    power      t^p / (p(p − 1)),  1 < p ≤ 2
    entropy    t·log t − t + 1
    kl         t + b − c·log(t + b)

The compiled functions are for γ = 1. A linear term in ψ cancels in the penalty β, so they leave out the linear term of
`kl`, which would only add rounding error. This module also computes the threshold α at which β becomes flat, and the
smallest γ for which the relaxation is exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, kernel
from brexbench.core.losses.counts import log_gap

NAMES = ("power", "entropy", "kl")
POWER = NAMES.index("power")
ENTROPY = NAMES.index("entropy")
KL = NAMES.index("kl")


class Generator(NamedTuple):
    """A generating function. `p` is the parameter of `power`, and `c` and `b` are those of `kl`."""

    kind: int  # POWER, ENTROPY or KL
    p: float
    c: float
    b: float


@kernel
def psi(g: Generator, t: float) -> float:
    """Return ψ(t) − ψ(0)."""
    if g.kind == POWER:
        return 0.5 * t * t if g.p == 2.0 else t**g.p / (g.p * (g.p - 1.0))
    if g.kind == ENTROPY:
        return t * (math.log(t) - 1.0) if t > 0.0 else 0.0
    return g.c * log_gap(t / g.b)


@kernel
def psi_prime(g: Generator, t: float) -> float:
    """Return ψ′(t)."""
    if g.kind == POWER:
        return t if g.p == 2.0 else t ** (g.p - 1.0) / (g.p - 1.0)
    if g.kind == ENTROPY:
        return math.log(t) if t > 0.0 else -np.inf
    return g.c / g.b * t / (t + g.b)


@kernel
def psi_second(g: Generator, t: float) -> float:
    """Return ψ″(t), which never increases with t."""
    if g.kind == POWER:
        return t ** (g.p - 2.0)
    return 1.0 / t if g.kind == ENTROPY else g.c / (t + g.b) ** 2


def omitted_slope(g: Generator) -> float:
    """Return the linear coefficient of ψ that `psi` and `psi_prime` leave out."""
    return 1 - g.c / g.b if g.kind == KL else 0.0


def _kl_distance(s: Floats) -> Floats:
    """Return the Bregman distance between 0 and b·s for γc = 1, by a Taylor series where the formula would cancel."""
    small = np.minimum(s, 1e-4)
    return np.where(s < 1e-4, small**2 * (1 / 2 - small * (2 / 3 - small * 3 / 4)), np.log1p(s) - s / (1 + s))


def _invert(increasing: Callable[[Floats], Floats], target: Floats) -> Floats:
    """Solve increasing(s) = target by bisection on log s.

    The closed form with Lambert's W is not used, because a large γ puts its argument at the branch point, where it
    loses all accuracy. 64 halvings narrow the initial interval to below the precision of a float.
    """
    low, high = np.full(target.shape, -300.0), np.full(target.shape, 300.0)
    for _ in range(64):
        middle = (low + high) / 2
        below = increasing(np.exp(middle)) < target
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.exp(high)


def threshold(g: Generator, gamma: Floats, lambda0: float) -> Floats:
    """Return α⁺ of Proposition 1, which is the α > 0 with ψ(0) − ψ(α) + ψ′(α)·α = λ0."""
    if g.kind == POWER:
        return (g.p * lambda0 / gamma) ** (1 / g.p)
    return lambda0 / gamma if g.kind == ENTROPY else g.b * _invert(_kl_distance, lambda0 / (gamma * g.c))


def exact_gamma(g: Generator, curvature: Floats, lambda0: float, bound: Floats) -> Floats:
    """Return the smallest γ that meets the condition of Theorem 1: ψ″ ≥ curvature on [0, η], with η = min(α, bound).

    `bound` is the largest |x| in the box. ψ″ is smallest at η, so the result is the lesser of the γ that suffices at α
    and the γ that suffices at `bound`.
    """
    if g.kind == POWER and g.p == 2:
        return curvature
    if g.kind == POWER:
        at_alpha = curvature ** (g.p / 2) * (g.p * lambda0) ** (1 - g.p / 2)
        at_bound = curvature * bound ** (2 - g.p)
    elif g.kind == ENTROPY:
        at_alpha = np.sqrt(curvature * lambda0)
        at_bound = curvature * bound
    else:
        s = _invert(lambda s: (1 + s) ** 2 * _kl_distance(s), lambda0 / (curvature * g.b**2))
        at_alpha = curvature * (g.b * (1 + s)) ** 2 / g.c
        at_bound = curvature * (g.b + bound) ** 2 / g.c
    return np.where(bound > 0, np.minimum(at_alpha, at_bound), at_alpha)

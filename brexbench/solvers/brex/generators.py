"""The generating functions ψ of B-rex (Section II), for t = |x| ≥ 0. Each is γ times one of these:

    power      t^p / (p(p − 1)),  1 < p ≤ 2
    entropy    t·log t − t + 1
    kl         t + b − c·log(t + b)

The kernels are for γ = 1. A linear term cancels in β, so they leave out that of `kl`, which would only cost digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, kernel
from brexbench.core.losses.counts import log_gap

NAMES = ("power", "entropy", "kl")
POWER, ENTROPY, KL = range(3)


class Generator(NamedTuple):
    kind: int
    p: float
    c: float
    b: float


@kernel
def psi(g: Generator, t: float) -> float:
    """ψ(t) − ψ(0)."""
    if g.kind == POWER:
        return 0.5 * t * t if g.p == 2.0 else t**g.p / (g.p * (g.p - 1.0))
    if g.kind == ENTROPY:
        return t * (math.log(t) - 1.0) if t > 0.0 else 0.0
    return g.c * log_gap(t / g.b)


@kernel
def psi_prime(g: Generator, t: float) -> float:
    """ψ′(t)."""
    if g.kind == POWER:
        return t if g.p == 2.0 else t ** (g.p - 1.0) / (g.p - 1.0)
    if g.kind == ENTROPY:
        return math.log(t) if t > 0.0 else -np.inf
    return g.c / g.b * t / (t + g.b)


@kernel
def psi_second(g: Generator, t: float) -> float:
    """ψ″(t), which never increases with t."""
    if g.kind == POWER:
        return t ** (g.p - 2.0)
    return 1.0 / t if g.kind == ENTROPY else g.c / (t + g.b) ** 2


def omitted_slope(g: Generator) -> float:
    """The linear coefficient of ψ that `psi` and `psi_prime` leave out."""
    return 1 - g.c / g.b if g.kind == KL else 0.0


def _kl_distance(s: Floats) -> Floats:
    """The Bregman distance from 0 to b·s, for γc = 1."""
    small = np.minimum(s, 1e-4)
    return np.where(s < 1e-4, small**2 * (1 / 2 - small * (2 / 3 - small * 3 / 4)), np.log1p(s) - s / (1 + s))


def _invert(increasing: Callable[[Floats], Floats], target: Floats) -> Floats:
    """Solve increasing(s) = target by bisection on log s.

    The closed form with Lambert's W loses all its digits at the branch point, where a large γ puts it.
    """
    low, high = np.full(target.shape, -300.0), np.full(target.shape, 300.0)
    for _ in range(64):
        middle = (low + high) / 2
        below = increasing(np.exp(middle)) < target
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.exp(high)


def threshold(g: Generator, gamma: Floats, lambda0: float) -> Floats:
    """α⁺ of Proposition 1: the α > 0 with ψ(0) − ψ(α) + ψ′(α)·α = λ0."""
    if g.kind == POWER:
        return (g.p * lambda0 / gamma) ** (1 / g.p)
    return lambda0 / gamma if g.kind == ENTROPY else g.b * _invert(_kl_distance, lambda0 / (gamma * g.c))


def exact_gamma(g: Generator, curvature: Floats, lambda0: float, reach: Floats) -> Floats:
    """The smallest γ that meets the condition of Theorem 1: ψ″ ≥ curvature up to η = min(α, reach).

    ψ″ is smallest at that end, so this is the lesser of the γ that suffices at α and the γ that suffices at `reach`.
    """
    if g.kind == POWER and g.p == 2:
        return curvature
    if g.kind == POWER:
        at_alpha = curvature ** (g.p / 2) * (g.p * lambda0) ** (1 - g.p / 2)
        at_reach = curvature * reach ** (2 - g.p)
    elif g.kind == ENTROPY:
        at_alpha = np.sqrt(curvature * lambda0)
        at_reach = curvature * reach
    else:
        s = _invert(lambda s: (1 + s) ** 2 * _kl_distance(s), lambda0 / (curvature * g.b**2))
        at_alpha = curvature * (g.b * (1 + s)) ** 2 / g.c
        at_reach = curvature * (g.b + reach) ** 2 / g.c
    return np.where(reach > 0, np.minimum(at_alpha, at_reach), at_alpha)

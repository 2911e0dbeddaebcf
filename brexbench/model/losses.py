"""The data terms F(z) = Σ w_m·f(z_m; y_m).

    ls         f = (z − y)²/2
    logistic   f = log(1 + e^z) − y·z                    y in {0, 1}
    kl         f = z + b − y + y·log(y/(z + b))          y ≥ 0, b > 0

`value` is plain NumPy and scores every result. The solvers use the kernels below it.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from brexbench.kernels.jit import Floats, entry, kernel

NAMES = ("ls", "logistic", "kl")
LS, LOGISTIC, KL = range(3)
# Below this, t − log(1 + t) loses more digits by subtraction than by ending its series at t⁵.
_SERIES = 1e-3
# Each 1 + e^−|z| is at most 2, so the product of this many cannot overflow, and they can share one logarithm.
_SHARED_LOG = 512


class _Fields(NamedTuple):
    kind: int
    y: Floats
    background: float
    weights: Floats


class Loss(_Fields):
    """A data term. The weights are 1 unless given, as they are not in pickles from before they existed."""

    __slots__ = ()

    def __new__(cls, kind: int, y: Floats, background: float, weights: Floats | None = None) -> Self:
        return super().__new__(cls, kind, y, background, np.ones(y.size) if weights is None else weights)


def value(loss: Loss, z: Floats) -> float:
    """F(z)."""
    y, w = loss.y, loss.weights
    if loss.kind == LS:
        return float((w * (z - y)) @ (z - y)) / 2
    if loss.kind == LOGISTIC:
        return float((w * np.logaddexp(0.0, (1 - 2 * y) * z)).sum())
    mean, seen = z + loss.background, y > 0
    excess = (mean[seen] - y[seen]) / y[seen]
    log_ratio = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(mean[seen] / y[seen]))
    t = np.minimum(excess, _SERIES)
    gaps = np.where(np.abs(excess) < _SERIES, t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5))), excess - log_ratio)
    return float((w * mean)[~seen].sum() + (w * y)[seen] @ gaps)


def largest_curvature(loss: Loss) -> Floats:
    """The largest w·f″ in each row."""
    if loss.kind == KL:
        return loss.weights * loss.y / loss.background**2
    return loss.weights * (1.0 if loss.kind == LS else 0.25)


def best_constant(loss: Loss) -> float:
    """The t that minimises F(t, …, t); for kl, among t ≥ 0."""
    if loss.kind == LOGISTIC:
        return math.log(float(loss.weights @ loss.y) / float(loss.weights @ (1 - loss.y)))
    mean = float(np.clip(np.average(loss.y, weights=loss.weights), loss.y.min(), loss.y.max()))
    return mean if loss.kind == LS else max(mean - loss.background, 0.0)


@kernel
def log_gap(t: float) -> float:
    """t − log(1 + t), accurate near 0."""
    if abs(t) < _SERIES:
        return t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5)))
    return t - math.log1p(t)


@entry
def evaluate(loss: Loss, z: Floats, residual: Floats, curvature: Floats) -> float:
    """Return F(z), and set residual = −w·f′(z) and curvature = w·f″(z)."""
    y, w, total = loss.y, loss.weights, 0.0
    if loss.kind == LS:
        for m in range(z.size):
            miss = y[m] - z[m]
            residual[m], curvature[m] = w[m] * miss, w[m]
            total += 0.5 * w[m] * miss * miss
    elif loss.kind == LOGISTIC:
        for m in range(z.size):
            curvature[m] = math.exp(-abs(z[m]))
        for start in range(0, z.size, _SHARED_LOG):
            decays, weights = curvature[start : start + _SHARED_LOG], w[start : start + _SHARED_LOG]
            product, uneven = 1.0, 0.0
            for m in range(decays.size):
                product *= 1.0 + decays[m]
                uneven += abs(weights[m] - weights[0])
            if uneven == 0.0 and product > 2.0:  # nearer to 1, the product would lose the digits of a tiny F
                total += weights[0] * math.log(product)
            else:
                for m in range(decays.size):
                    total += weights[m] * math.log1p(decays[m])
        for m in range(z.size):
            sign, decay = 2.0 * y[m] - 1.0, curvature[m]
            share = 1.0 / (1.0 + decay)
            total += w[m] * max(-sign * z[m], 0.0)
            residual[m] = w[m] * sign * share * (decay if sign * z[m] > 0.0 else 1.0)
            curvature[m] = w[m] * decay * share * share
    else:
        for m in range(z.size):
            mean = max(z[m], 0.0) + loss.background
            residual[m], curvature[m] = w[m] * (y[m] - mean) / mean, w[m] * y[m] / mean / mean
            if y[m] == 0.0:
                total += w[m] * mean
            elif mean > 0.5 * y[m]:
                total += w[m] * y[m] * log_gap((mean - y[m]) / y[m])
            else:
                total += w[m] * (mean - y[m] + y[m] * math.log(y[m] / mean))
    return total


@kernel
def divergence(loss: Loss, z: Floats, change: Floats, curvature: Floats) -> float:
    """F(z + change) − F(z) − ⟨∇F(z), change⟩, given w·f″(z).

    It is summed row by row: subtracting two values of F would leave only rounding noise near convergence.
    """
    total = 0.0
    for m in range(z.size):
        d = change[m]
        if loss.kind == KL:
            mean = max(z[m], 0.0) + loss.background
            total += loss.weights[m] * loss.y[m] * log_gap(max(d / mean, -1.0 + 1e-16))
        elif loss.kind == LS or abs(d) < 1e-4:
            total += 0.5 * curvature[m] * d * d
        else:
            start, d = -abs(z[m]), d if z[m] < 0.0 else -d
            decay, end = math.exp(start), start + d
            rise = max(end, 0.0) + math.log((1.0 + math.exp(-abs(end))) / (1.0 + decay))
            total += loss.weights[m] * (rise - d * decay / (1.0 + decay))
    return total

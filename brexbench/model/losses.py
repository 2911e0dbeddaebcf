"""The data terms F(z) = Σ f(z_m; y_m).

    ls         f = (z − y)²/2
    logistic   f = log(1 + e^z) − y·z                    y in {0, 1}
    kl         f = z + b − y + y·log(y/(z + b))          y ≥ 0, b > 0

`value` is plain NumPy and scores every result. The solvers use the kernels below it.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.kernels.jit import Floats, entry, kernel

NAMES = ("ls", "logistic", "kl")
LS, LOGISTIC, KL = range(3)


class Loss(NamedTuple):
    kind: int
    y: Floats
    background: float


def value(loss: Loss, z: Floats) -> float:
    """F(z)."""
    y = loss.y
    if loss.kind == LS:
        return float((z - y) @ (z - y)) / 2
    if loss.kind == LOGISTIC:
        return float(np.logaddexp(0.0, (1 - 2 * y) * z).sum())
    mean, seen = z + loss.background, y > 0
    excess = (mean[seen] - y[seen]) / y[seen]
    log_ratio = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(mean[seen] / y[seen]))
    return float(mean[~seen].sum() + y[seen] @ (excess - log_ratio))


def largest_curvature(loss: Loss) -> Floats:
    """The largest f″ in each row."""
    if loss.kind == KL:
        return loss.y / loss.background**2
    return np.full(loss.y.size, 1.0 if loss.kind == LS else 0.25)


def best_constant(loss: Loss) -> float:
    """The t that minimises F(t, …, t); for kl, among t ≥ 0."""
    mean = float(loss.y.mean())
    if loss.kind == LOGISTIC:
        return math.log(mean / (1 - mean))
    return mean if loss.kind == LS else max(mean - loss.background, 0.0)


def intercept_range(loss: Loss, reach: float) -> tuple[float, float]:
    """An interval that holds 0 and the best t in F(z + t), for every z with |z_m| ≤ reach."""
    if loss.kind == KL:
        return 0.0, float(loss.y.max())
    limit = abs(best_constant(loss)) + reach
    return -limit, limit


@kernel
def log_gap(t: float) -> float:
    """t − log(1 + t), accurate near 0."""
    if abs(t) < 1e-3:
        return t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5)))
    return t - math.log1p(t)


@entry
def evaluate(loss: Loss, z: Floats, residual: Floats, curvature: Floats) -> float:
    """Return F(z), and set residual = −f′(z) and curvature = f″(z)."""
    y, total = loss.y, 0.0
    if loss.kind == LS:
        for m in range(z.size):
            residual[m], curvature[m] = y[m] - z[m], 1.0
            total += 0.5 * residual[m] ** 2
    elif loss.kind == LOGISTIC:
        for m in range(z.size):
            curvature[m] = math.exp(-abs(z[m]))
        # Each 1 + e^−|z| is at most 2, so hundreds can share one logarithm.
        for start in range(0, z.size, 512):
            decays, product = curvature[start : start + 512], 1.0
            for m in range(decays.size):
                product *= 1.0 + decays[m]
            total += math.log(product)
        for m in range(z.size):
            sign, decay = 2.0 * y[m] - 1.0, curvature[m]
            share = 1.0 / (1.0 + decay)
            total += max(-sign * z[m], 0.0)
            residual[m] = sign * share * (decay if sign * z[m] > 0.0 else 1.0)
            curvature[m] = decay * share * share
    else:
        for m in range(z.size):
            mean = max(z[m], 0.0) + loss.background
            residual[m], curvature[m] = (y[m] - mean) / mean, y[m] / mean / mean
            if y[m] == 0.0:
                total += mean
            elif mean > 0.5 * y[m]:
                total += y[m] * log_gap((mean - y[m]) / y[m])
            else:
                total += mean - y[m] + y[m] * math.log(y[m] / mean)
    return total


@kernel
def dual_value(loss: Loss, u: Floats) -> float:
    """−F*(−u) = min over z of F(z) + ⟨u, z⟩, which is −∞ when u is outside the conjugate's domain."""
    y, total = loss.y, 0.0
    for m in range(u.size):
        if loss.kind == LS:
            total += u[m] * (y[m] - 0.5 * u[m])
        elif loss.kind == LOGISTIC:
            miss = u[m] * (2.0 * y[m] - 1.0)
            if not 0.0 <= miss <= 1.0:
                return -np.inf
            if 0.0 < miss < 1.0:
                total -= miss * math.log(miss) + (1.0 - miss) * math.log(1.0 - miss)
        elif not u[m] >= -1.0:
            return -np.inf
        else:
            total += (y[m] * math.log1p(u[m]) if y[m] > 0.0 else 0.0) - loss.background * u[m]
    return total


@kernel
def divergence(loss: Loss, z: Floats, change: Floats, curvature: Floats) -> float:
    """F(z + change) − F(z) − ⟨∇F(z), change⟩, given f″(z).

    It is summed row by row: subtracting two values of F would leave only rounding noise near convergence.
    """
    total = 0.0
    for m in range(z.size):
        d = change[m]
        if loss.kind == KL:
            mean = max(z[m], 0.0) + loss.background
            total += loss.y[m] * log_gap(max(d / mean, -1.0 + 1e-16))
        elif loss.kind == LS or abs(d) < 1e-4:
            total += 0.5 * curvature[m] * d * d
        else:
            start, d = -abs(z[m]), d if z[m] < 0.0 else -d
            decay, end = math.exp(start), start + d
            total += max(end, 0.0) + math.log((1.0 + math.exp(-abs(end))) / (1.0 + decay)) - d * decay / (1.0 + decay)
    return total

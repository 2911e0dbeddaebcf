"""The loss f of one row, and the function φ(v) = min over t of f(t) + v·t, from which the dual objective is built.

φ(v) is −f*(−v), where f* is the Fenchel conjugate of f. Below, ε is the machine epsilon.

This is part of the independent checker of proof files.
"""

import numpy as np
from scipy.special import xlog1py, xlogy

from .blocks import Array
from .rounding import EPS, UNDERFLOW, sums

NAMES = {
    "ls": "least squares",
    "logistic": "logistic",
    "squared_hinge": "squared hinge",
    "poisson": "Poisson",
    "kl": "Kullback-Leibler",
}


def f_at_most(loss: str, t: Array, y: Array, background: float) -> Array:
    """Return an upper bound on each row's f, apart from a relative error of 8ε. It is 0 only where f is exactly 0.

    Each row of `t` holds terms that add up to the linear predictor. Any quantity that could cancel with the predictor
    is included in that exact sum before it is rounded.
    """
    sign = 2 * y - 1
    if loss == "ls":
        residual = sums(t, -y)
        return residual**2 / 2 + UNDERFLOW * (residual != 0)
    if loss == "squared_hinge":
        residual = np.maximum(-sign * sums(t, -sign), 0)
        return residual**2 + UNDERFLOW * (residual != 0)
    if loss == "logistic":
        z = -sign * sums(t)
        return np.logaddexp(0, z + EPS * np.abs(z)) + UNDERFLOW  # f rises with z
    return _poisson_at_most(t, y) if loss == "poisson" else _kl_at_most(t, y, background)


def _poisson_at_most(t: Array, y: Array) -> Array:
    """Bound f = y·(eʳ − 1 − r) with r = t − ln y, or f = eᵗ if y = 0.

    It is convex, so over the interval that encloses r it is largest at an end.
    """
    log_y = np.log(np.where(y > 0, y, 1))
    r = sums(t, -log_y)
    error = 2 * EPS * np.abs(r) + 3 * EPS * np.abs(log_y)  # the sum's, the logarithm's, and that of forming the ends
    ends = np.array([r - error, r + error])
    growth = np.expm1(ends)
    upper = (growth - ends + 4 * EPS * (np.abs(growth) + np.abs(ends))).max(axis=0)
    return np.where(y > 0, y * upper + UNDERFLOW * (error != 0), np.exp(ends[1]) + UNDERFLOW)


def _kl_at_most(t: Array, y: Array, background: float) -> Array:
    """Bound f = d − y·r, where m = t + b is the mean, d = m − y and r = ln(m/y).

    Both d/y and m/y have a relative error of at most ε. Each of the two formulas for r is used where it at most doubles
    that error, so the relative error of y·r is at most 5ε.
    """
    mean = sums(t, background)
    excess = sums(t, background, -y)
    ratio = np.where(mean / y < UNDERFLOW, 0, mean / y)
    log_term = y * np.where(ratio > 0.5, np.log1p(excess / y), np.log(ratio))
    upper = np.maximum(excess - log_term + 8 * EPS * (np.abs(excess) + np.abs(log_term)), 0) + UNDERFLOW * (excess != 0)
    return np.where(mean >= 0, np.where(y > 0, upper, mean), np.inf)


def phi(loss: str, v: Array, y: Array, background: float) -> tuple[list[Array], Array]:
    """Return terms that add up to φ(v), and a mask of the entries of v that are in φ's domain.

    The total error is at most 8ε times the sum of the terms' magnitudes. That is because each term is a product of up
    to three factors, of which one may be a logarithm, and so has a relative error below 4ε.
    """
    if loss == "ls":
        return [v * y, -(v**2) / 2], np.isfinite(v)
    if loss == "logistic":
        a = (2 * y - 1) * v
        # Both parts are ≥ 0. The limits make 0·ln 0 = 0, and can only lower φ.
        entropy = -a * np.log(np.maximum(a, UNDERFLOW)) - (1 - a) * np.log1p(-np.minimum(a, 1 - EPS / 2))
        return [entropy], (a >= 0) & (a <= 1)
    if loss == "squared_hinge":
        a = (2 * y - 1) * v
        return [a, -(a**2) / 4], a >= 0
    if loss == "poisson":
        # The logarithm is taken relative to y, since y·ln y would cancel the digits of large counts. The rounding of
        # v/y moves it by at most ε·|v|/(y − v), which is ε times the first term once it is multiplied by y − v.
        entropy = np.where(y > 0, xlog1py(y - v, -v / y), xlogy(-v, -v))
        return [-v, -entropy, v * np.log(np.where(y > 0, y, 1))], v <= y
    return [xlog1py(y, v), -background * v], v >= -1

"""Each loss's f, and φ(v), the least f(t) + v·t."""

import numpy as np
from scipy.special import xlog1py, xlogy

from .blocks import Array

NAMES = {
    "ls": "least squares",
    "logistic": "logistic",
    "squared_hinge": "squared hinge",
    "poisson": "Poisson",
    "kl": "Kullback-Leibler",
}


def f(loss: str, t: Array, y: Array) -> Array:
    """Each row's loss. So that no digits are lost here, t comes less y for `ls`, and with the background for `kl`."""
    if loss == "ls":
        return t**2 / 2
    if loss == "logistic":
        return np.logaddexp(0, (1 - 2 * y) * t)
    if loss == "squared_hinge":
        return np.maximum(1 - (2 * y - 1) * t, 0) ** 2
    mean = np.exp(t) if loss == "poisson" else np.where(t >= 0, t, np.inf)
    log_ratio = t - np.log(y) if loss == "poisson" else np.log(mean / y)
    return np.where(y > 0, y * (np.expm1(log_ratio) - log_ratio), mean)


def phi(loss: str, v: Array, y: Array, background: float) -> tuple[list[Array], Array]:
    """Terms that add up to φ(v), and where v is in the domain. Their errors are a few ε of their sizes' sum."""
    if loss == "ls":
        return [v * y, -(v**2) / 2], np.isfinite(v)
    if loss == "logistic":
        a = (2 * y - 1) * v
        inner = np.clip(a, 1e-300, 1 - 2.0**-53)  # makes 0·ln 0 = 0, and adds at most 1e-300
        return [-a * np.log(inner) - (1 - a) * np.log1p(-inner)], (a >= 0) & (a <= 1)
    if loss == "squared_hinge":
        a = (2 * y - 1) * v
        return [a, -(a**2) / 4], a >= 0
    if loss == "poisson":
        # Written about y, since y·ln y would cancel the digits of large counts.
        entropy = np.where(y > 0, xlog1py(y - v, -v / y), xlogy(-v, -v))
        return [-v, -entropy, v * np.log(np.where(y > 0, y, 1))], v <= y
    return [xlog1py(y, v), -background * v], v >= -1

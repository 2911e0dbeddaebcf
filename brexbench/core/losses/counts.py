"""The deviance of a count y from a mean, mean − y + y·log(y/mean), without losing digits where the two are close."""

import math

import numpy as np

from brexbench.core.kernels.jit import Floats, kernel

# Below this, t − log(1 + t) loses more digits by subtraction than by ending its series at t⁵.
_SERIES = 1e-3


@kernel
def log_gap(t: float) -> float:
    """t − log(1 + t)."""
    if abs(t) < _SERIES:
        return t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5)))
    return t - math.log1p(t)


def total(y: Floats, weights: Floats, mean: Floats, log_mean: Floats) -> float:
    """The weighted sum over the rows, in plain NumPy. `log_mean` serves where the mean may have underflowed."""
    seen = y > 0
    excess = (mean[seen] - y[seen]) / y[seen]
    log_ratio = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), log_mean[seen] - np.log(y[seen]))
    t = np.minimum(excess, _SERIES)
    gaps = np.where(np.abs(excess) < _SERIES, t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5))), excess - log_ratio)
    return float((weights * mean)[~seen].sum() + (weights * y)[seen] @ gaps)

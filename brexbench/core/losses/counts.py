"""Half the Poisson deviance, mean − y + y·log(y/mean), computed without cancellation when the mean is close to y."""

import math

import numpy as np

from brexbench.core.kernels.jit import Floats, kernel

# For |t| below this, the Taylor series of t − log(1 + t) up to t⁵ is more accurate than the subtraction.
_SERIES = 1e-3


@kernel
def log_gap(t: float) -> float:
    """Return t − log(1 + t)."""
    if abs(t) < _SERIES:
        return t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5)))
    return t - math.log1p(t)


def total(y: Floats, weights: Floats, mean: Floats, log_mean: Floats) -> float:
    """Return the weighted sum over the rows, in plain NumPy. `log_mean` is used where the mean may have underflowed."""
    positive = y > 0
    excess = (mean[positive] - y[positive]) / y[positive]
    log_ratio = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), log_mean[positive] - np.log(y[positive]))
    t = np.minimum(excess, _SERIES)
    per_count = np.where(
        np.abs(excess) < _SERIES, t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5))), excess - log_ratio
    )
    return float((weights * mean)[~positive].sum() + (weights * y)[positive] @ per_count)

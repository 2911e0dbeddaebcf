"""Newton steps by orthogonal factorisation, for columns too nearly dependent for a Cholesky factor of AᵀWA."""

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Separable
from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import active_set, newton
from brexbench.core.numerics.deadline import Timer

_EPSILON = float(np.finfo(float).eps)
# With unit columns, a singular value below this is the rounding error of an exact dependence.
_RANK_TOLERANCE = 1e-14
# A row with a slope and no curvature gets this share of slope²/value as one, which keeps the right-hand side finite.
_LEAST_CURVATURE = 1e-6
# Enough for separable labels, whose loss falls by a factor of e at each step.
_STEPS = 50
_HALVINGS = 30
# The share of the value that a step must promise.
_LEAST_GAIN = 1e-12


def descend(
    loss: losses.Rows, columns: Floats, separable: Separable, v: Floats, w: newton.Work, floor: float, clock: Timer
) -> float:
    """Improve v in place, and return F + ridge. Leaves the derivatives at v in `w`."""
    value = newton.objective(loss, columns, separable, v, w)
    ridge = np.sqrt(separable.lambda2)
    for _ in range(_STEPS):
        if value <= floor or clock.expired():
            break
        root = np.sqrt(np.maximum(w.curvature, _LEAST_CURVATURE * w.residual**2 / value)) + 1e-150
        B = np.vstack([(columns * root).T, np.diag(ridge)])
        b = np.append(w.residual / root, -ridge * v)
        target = active_set.least_squares(B, b, v, separable.lower, separable.upper, _RANK_TOLERANCE)
        step = target - v
        # Along a direction that nearly cancels, a long step changes the computed value by rounding error alone.
        noise = _EPSILON * (np.abs(step) @ np.linalg.norm(B, axis=0)) * np.sqrt(2 * value) + _LEAST_GAIN * value
        if not (B @ step) @ (b - B @ step / 2) > noise:
            break
        for halving in range(_HALVINGS):
            trial = np.clip(target - (1 - 0.5**halving) * step, separable.lower, separable.upper)
            lower = newton.objective(loss, columns, separable, trial, w)
            if lower < value - noise / 2**halving:
                v[:] = trial
                value = lower
                break
        else:
            break
    return newton.objective(loss, columns, separable, v, w)

"""A numerically stable variant of `newton`, for columns that are too close to dependent for a Cholesky factorisation.

Each Newton step is solved as a bounded least-squares problem, by an orthogonal factorisation.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Separable
from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import active_set, newton
from brexbench.core.numerics.deadline import Timer

_EPSILON = float(np.finfo(float).eps)


class StableSettings(NamedTuple):
    """The tolerances and the iteration limits of the method."""

    # With columns of norm 1, a singular value below this is the rounding error of an exact linear dependency.
    rank_tolerance: float = 1e-14
    # A row's curvature is raised to this fraction of slope²/objective, which keeps the right-hand side finite.
    min_curvature: float = 1e-6
    # This many steps suffice for separable labels, whose loss falls by a factor of e at each step.
    max_steps: int = 50
    # A line search that needs more halvings than this has no decrease left to find.
    max_halvings: int = 30
    # A step must promise to decrease the objective by this fraction, or its effect could be rounding noise.
    min_decrease: float = 1e-12


SETTINGS = StableSettings()


def descend(
    loss: losses.LossData,
    columns: Floats,
    separable: Separable,
    v: Floats,
    w: newton.Work,
    noise_level: float,
    clock: Timer,
) -> float:
    """Improve v in place, and return F plus the ridge term. The derivatives at v are left in `w`."""
    value = newton.objective(loss, columns, separable, v, w)
    ridge = np.sqrt(separable.lambda2)
    for _ in range(SETTINGS.max_steps):
        if value <= noise_level or clock.expired():
            break
        root = np.sqrt(np.maximum(w.curvature, SETTINGS.min_curvature * w.residual**2 / value)) + 1e-150
        B = np.vstack([(columns * root).T, np.diag(ridge)])
        b = np.append(w.residual / root, -ridge * v)
        target = active_set.least_squares(B, b, v, separable.lower, separable.upper, SETTINGS.rank_tolerance)
        step = target - v
        # Along a direction that nearly cancels, a long step changes the computed value by rounding error alone.
        noise = (
            _EPSILON * (np.abs(step) @ np.linalg.norm(B, axis=0)) * np.sqrt(2 * value) + SETTINGS.min_decrease * value
        )
        if not (B @ step) @ (b - B @ step / 2) > noise:
            break
        for halving in range(SETTINGS.max_halvings):
            trial = np.clip(target - (1 - 0.5**halving) * step, separable.lower, separable.upper)
            trial_value = newton.objective(loss, columns, separable, trial, w)
            if trial_value < value - noise / 2**halving:
                v[:] = trial
                value = trial_value
                break
        else:
            break
    return newton.objective(loss, columns, separable, v, w)

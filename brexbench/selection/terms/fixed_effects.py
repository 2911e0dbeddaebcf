"""Fit the fixed effect of each level of a factor, with all other coefficients held constant.

No two levels share a row, so each is a problem in one variable. A safeguarded Newton method solves all of them at once.
No certificate depends on the accuracy of the result.

This is part of the branch-and-bound over terms, which `select` uses.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.kernels.jit import Floats
from brexbench.selection.arrays import Mask
from brexbench.selection.terms.bounds.levels import Levels


class FixedEffectSettings(NamedTuple):
    """Tuning settings of the Newton method for the effects."""

    # A level whose rows are all separated in the same direction has no best effect. It gets this margin, at which each
    # of its rows has a loss below 1e-17.
    separated_margin: float = 40.0
    # Bisection alone would reach the last digit in this many steps.
    max_steps: int = 80
    # After a step of this length, Newton's error is its square, which is rounding error.
    last_step: float = 1e-8


SETTINGS = FixedEffectSettings()


def best(loss: losses.Loss, levels: Levels, z: Floats) -> Floats:
    """Return, for each row, the best effect of its level given the linear predictor z of the other columns."""
    if loss.quadratic:
        u, curvature = _slopes(loss, levels, z)
        return (u / curvature)[levels.of_row]
    t = z + loss.offset
    # From above, Newton's method descends an exponential by only 1 in each step, so it starts with no mean above 1.
    effects = -_largest(levels, t) if loss.takes_counts else -levels.means(t, loss.weights)
    escapes = loss.recession_signs()
    signs = np.trunc(levels.means(escapes, np.ones(t.size)))
    if signs.any():
        effects = np.where(signs, signs * (SETTINGS.separated_margin + _largest(levels, -escapes * t)), effects)
    return _newton(loss, levels, z, effects, signs == 0)[levels.of_row]


def _largest(levels: Levels, values: Floats) -> Floats:
    """Return the largest value in each level."""
    largest = np.full(levels.count, -np.inf)
    np.fmax.at(largest, levels.of_row, values)
    return largest


def _slopes(loss: losses.Loss, levels: Levels, z: Floats) -> tuple[Floats, Floats]:
    """Return, for each level, the negative first derivative and the second derivative of the loss in its effect."""
    u, curvature = np.empty((2, z.size))
    losses.evaluate(loss.kernel_data, z, u, curvature)
    return levels.sums(u), levels.sums(curvature)


def _newton(loss: losses.Loss, levels: Levels, z: Floats, start: Floats, moving: Mask) -> Floats:
    """Minimise over the effects of the levels in the mask `moving`.

    A step at most doubles the distance from the start. If it would leave the interval that is known to contain the
    minimum, that interval is bisected instead.
    """
    effects = start
    below = np.full(levels.count, -np.inf)
    above = np.full(levels.count, np.inf)
    for _ in range(SETTINGS.max_steps):
        u, curvature = _slopes(loss, levels, z + effects[levels.of_row])
        below = np.where(u > 0, effects, below)
        above = np.where(u < 0, effects, above)
        max_step = 1 + np.abs(effects - start)
        with np.errstate(all="ignore"):
            steps = np.clip(np.nan_to_num(u / curvature), -max_step, max_step) * moving
            target = effects + steps
            overshoots = (np.abs(steps) > SETTINGS.last_step) & ((target <= below) | (target >= above))
            effects = np.where(overshoots, (below + above) / 2, target)
        if not (np.abs(steps) > SETTINGS.last_step).any():
            break
    return effects

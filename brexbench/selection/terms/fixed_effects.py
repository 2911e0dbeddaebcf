"""The best effect of each level, with all else held. Each is a problem in one variable. Nothing here is a proof."""

import numpy as np

from brexbench.core import losses
from brexbench.core.kernels.jit import Floats
from brexbench.selection.terms.bounds.levels import Levels

# A level whose rows all escape one way has no best effect. At this margin each of them loses under 1e-17.
_FAR = 40.0
# Bisection alone would reach the last digit in this many steps.
_STEPS = 80
# Newton's error after a step of this length is its square, which is rounding error.
_LAST = 1e-8


def best(loss: losses.Loss, levels: Levels, z: Floats) -> Floats:
    """For each row, what its level adds to z."""
    if loss.quadratic:
        u, curvature = _slopes(loss, levels, z)
        return (u / curvature)[levels.of_row]
    t = z + loss.offset
    # Newton's method climbs down an exponential by one a step, so it starts with no mean above 1.
    effects = -_largest(levels, t) if loss.takes_counts else -levels.means(t, loss.weights)
    escapes = loss.escapes()
    signs = np.trunc(levels.means(escapes, np.ones(t.size)))
    if signs.any():
        effects = np.where(signs, signs * (_FAR + _largest(levels, -escapes * t)), effects)
    return _newton(loss, levels, z, effects, signs == 0)[levels.of_row]


def _largest(levels: Levels, values: Floats) -> Floats:
    largest = np.full(levels.count, -np.inf)
    np.fmax.at(largest, levels.of_row, values)
    return largest


def _slopes(loss: losses.Loss, levels: Levels, z: Floats) -> tuple[Floats, Floats]:
    """By level, the sums of −w·f′ and of w·f″."""
    u, curvature = np.empty((2, z.size))
    losses.evaluate(loss.rows, z, u, curvature)
    return levels.sums(u), levels.sums(curvature)


def _newton(loss: losses.Loss, levels: Levels, z: Floats, start: Floats, moving: Floats) -> Floats:
    """A step at most doubles the way from the start. One that would pass a point known to be too far is halved."""
    effects = start
    below = np.full(levels.count, -np.inf)
    above = np.full(levels.count, np.inf)
    for _ in range(_STEPS):
        u, curvature = _slopes(loss, levels, z + effects[levels.of_row])
        below = np.where(u > 0, effects, below)
        above = np.where(u < 0, effects, above)
        max_step = 1 + np.abs(effects - start)
        with np.errstate(all="ignore"):
            steps = np.clip(np.nan_to_num(u / curvature), -max_step, max_step) * moving
            target = effects + steps
            overshoots = (np.abs(steps) > _LAST) & ((target <= below) | (target >= above))
            effects = np.where(overshoots, (below + above) / 2, target)
        if not (np.abs(steps) > _LAST).any():
            break
    return effects

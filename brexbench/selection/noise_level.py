"""The loss at which a fit counts as exact. Below it, rounding error decides which loss is lowest."""

import copy
from pathlib import Path

import numpy as np

from brexbench.core.accurate import EPSILON
from brexbench.core.design import Design
from brexbench.solvers.search import checkpoints

# The floor when y is 0, so that a loss always has a logarithm.
_SMALLEST_LEVEL = 1e-200


def with_noise_level(design: Design) -> Design:
    """A copy whose searches go on down to the floor. A large mean adds one rounding, that of storing y."""
    other = copy.copy(design)
    other.noise = max(design.noise_at(EPSILON / 2), _SMALLEST_LEVEL)
    return other


def for_checkpoint(design: Design, checkpoint: Path | None) -> float:
    """The floor, or the higher one of release 0.2 if that release saved this checkpoint, whose bounds rest on it."""
    earlier = max(design.noise_at(2e-15), 1e-20 * float(design.loss.weights @ design.loss.y**2) / 2, _SMALLEST_LEVEL)
    goal = checkpoints.peek(checkpoint, "goal")
    is_earlier = goal is not None and goal.ndim == 1 and np.allclose(goal[:1], earlier, 1e-9, 0.0)
    return earlier if is_earlier else design.noise

"""The noise level: the least-squares loss at or below which a fit counts as exact.

Below this level, rounding error decides which loss is lowest, so all such losses are treated as equal.
docs/theory/criteria.md gives the formula.

This is part of `select`, the best-subset selection. A `Design` is the whole problem after centring and scaling.
"""

import copy
from pathlib import Path

import numpy as np

from brexbench.core.accurate import EPSILON
from brexbench.core.design import Design
from brexbench.solvers.search import checkpoints

# The noise level when y is 0, so that a loss always has a logarithm.
_SMALLEST_LEVEL = 1e-200


def with_noise_level(design: Design) -> Design:
    """Return a copy of the design with the noise level that selection uses.

    A response with a large mean gets an allowance of only one rounding error, which is that of storing y.
    """
    other = copy.copy(design)
    other.noise = max(design.noise_at(EPSILON / 2), _SMALLEST_LEVEL)
    return other


def for_checkpoint(design: Design, checkpoint: Path | None) -> float:
    """Return the noise level for a search that may resume from this checkpoint.

    Release 0.2 used a higher level. The bounds in its checkpoints depend on that level, so their searches keep it.
    """
    earlier = max(design.noise_at(2e-15), 1e-20 * float(design.loss.weights @ design.loss.y**2) / 2, _SMALLEST_LEVEL)
    goal = checkpoints.peek(checkpoint, "goal")
    is_earlier = goal is not None and goal.ndim == 1 and np.allclose(goal[:1], earlier, 1e-9, 0.0)
    return earlier if is_earlier else design.noise

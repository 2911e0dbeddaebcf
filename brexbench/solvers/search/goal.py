"""What a search minimises, as a function of a model's loss and size.

The branch-and-bound over single columns and the one over groups of columns both use this module. F is the loss, as a
function of Ax.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.result import GAP


class Goal(NamedTuple):
    """The objective max(loss, noise_level)·factor[k] + cost[k], where k is a model's number of penalised columns.

    The loss is F plus the ridge term, and k may be at most cost.size − 1. This form includes J0, the loss under a limit
    on the size, and information criteria.

    Attributes:
        factor: by size. It is ≥ 0, and does not fall as the size grows.
        cost: by size, with the same properties.
        noise_level: a loss below this is rounding error, and counts as this much.
        relative: a search ends once its bound is within relative·value + absolute of the best value.
        absolute: see `relative`.

    Example:
        >>> import numpy as np
        >>> goal = Goal(factor=np.ones(3), cost=np.array([0.0, 2.0, 4.0]))
        >>> goal.value(loss=1.5, size=2), goal.value(loss=0.0, size=3)
        (5.5, inf)
    """

    factor: Floats
    cost: Floats
    noise_level: float = 0.0
    relative: float = GAP / 2
    absolute: float = 0.0

    @property
    def max_support(self) -> int:
        """The largest number of penalised columns that a model may have."""
        return self.cost.size - 1

    def value(self, loss: float, size: int) -> float:
        """Return the objective of a model with this loss and size, which is infinite if it is too large."""
        return (
            float(max(loss, self.noise_level) * self.factor[size] + self.cost[size])
            if size <= self.max_support
            else math.inf
        )

    def cutoff(self, value: float) -> float:
        """Return the bound from which a node is pruned, as it cannot beat `value` by more than the tolerance."""
        return value * (1 - self.relative) - self.absolute

    def is_met(self, value: float, bound: float) -> bool:
        """Return whether the bound certifies this value. That allows twice the gap at which nodes are pruned."""
        return value < math.inf and value - bound <= 2 * (value - self.cutoff(value))

    def multiplier(self, loss: float, size: int) -> float:
        """Return the λ0 that is equivalent to this goal near a model: the fall in the loss that pays for a column."""
        if self.max_support == 0:
            return 0.0
        k = min(size, self.max_support - 1)
        return (self.value(loss, k + 1) - self.value(loss, k)) / float(self.factor[k + 1])


def least_loss(max_support: int, noise_level: float = 0.0) -> Goal:
    """Return the goal of minimising the loss alone, under a limit on the size."""
    return Goal(np.ones(max_support + 1), np.zeros(max_support + 1), noise_level)


def j0_goal(lambda0: float, max_support: int) -> Goal:
    """Return the goal J0: the loss plus λ0 for each penalised column, under a limit on the size."""
    return Goal(np.ones(max_support + 1), lambda0 * np.arange(max_support + 1.0))

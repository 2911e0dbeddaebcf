"""What a search minimises, as a function of a model's loss and size."""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.core.result import GAP


class Goal(NamedTuple):
    """Minimise max(loss, floor)·factor[k] + cost[k] over models of k ≤ cost.size − 1 penalised columns.

    The loss is F plus the ridge term. Both arrays are ≥ 0 and do not fall as k grows. A search ends once its bound is
    within relative·value + absolute of the best value.
    """

    factor: Floats
    cost: Floats
    floor: float = 0.0
    relative: float = GAP / 2
    absolute: float = 0.0

    @property
    def most(self) -> int:
        return self.cost.size - 1

    def value(self, loss: float, size: int) -> float:
        return float(max(loss, self.floor) * self.factor[size] + self.cost[size]) if size <= self.most else math.inf

    def cutoff(self, value: float) -> float:
        """A bound from here up shows that nothing beats `value` by more than the tolerance."""
        return value * (1 - self.relative) - self.absolute

    def is_met(self, value: float, bound: float) -> bool:
        """Whether the bound is within the tolerance of this value. Pruning uses half of that."""
        return value < math.inf and value - bound <= 2 * (value - self.cutoff(value))

    def price(self, loss: float, size: int) -> float:
        """The fall in the loss that would pay for one more column: the λ0 that stands in for this goal near a model."""
        if self.most == 0:
            return 0.0
        k = min(size, self.most - 1)
        return (self.value(loss, k + 1) - self.value(loss, k)) / float(self.factor[k + 1])


def least_loss(most: int, floor: float = 0.0) -> Goal:
    """The loss alone, under a limit on the size."""
    return Goal(np.ones(most + 1), np.zeros(most + 1), floor)


def priced(lambda0: float, most: int) -> Goal:
    """J0 itself."""
    return Goal(np.ones(most + 1), lambda0 * np.arange(most + 1.0))

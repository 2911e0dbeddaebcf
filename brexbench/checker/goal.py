"""A model's value from its loss and size, and V: the least value that bounds on the loss leave possible."""

from typing import Any

import numpy as np

from .blocks import Array, Block
from .problem import Problem
from .rounding import EPS

NAMES = {"j0": "J0", "aic": "AIC", "bic": "BIC", "aicc": "AICc", "ebic": "EBIC"}


class Goal:
    """`idle` counts the columns outside `keep` that are held at 0 because they cannot change a fit."""

    def __init__(self, block: Block, problem: Problem, idle: int) -> None:
        self.name = block.word("goal", NAMES)
        self.choices = problem.columns - problem.keep.size
        self.most = min(block.whole("most"), self.choices)
        self.lambda0 = block.number("lambda0") if self.name == "j0" else 0.0
        self.precisions = self.name != "j0" and block.word("weights_are", ("counts", "precisions")) == "precisions"
        self.rows = problem.weights.size if self.precisions else problem.total_weight
        self._logarithmic = self.name != "j0" and problem.loss == "ls"
        self._costs, errors = self._cost_of_each_size(problem)

        # A model may gain by adding idle columns where the cost falls, as EBIC's does at the largest sizes. Each cost
        # rises or is concave, so the least is with none of them or with all.
        lowest = self._costs - errors
        sizes = np.arange(lowest.size)
        self._lowest = np.minimum(lowest, lowest[np.minimum(sizes + idle, lowest.size - 1)])
        floors = self._rounded_down(self._fit(np.zeros(lowest.size)) + self._lowest)
        self._floors = np.minimum.accumulate(floors[::-1])[::-1]

    def value(self, loss: float, size: int) -> float:
        return float(self._fit(np.array(loss)) + self._costs[size]) if size < self._costs.size else np.inf

    def least(self, losses: Array, size: int) -> float:
        """V[L], where `losses` bounds the loss at `size`, `size` + 1, and so on. NaN counts as 0."""
        costs = self._lowest[size : size + losses.size]
        if not costs.size:
            return np.inf
        values = self._fit(np.fmax(losses[: costs.size], 0)) + costs
        return self._rounded_down(float(values[values.argmin()]))

    def floor(self, size: int) -> float:
        """V[0] from this size on."""
        return float(self._floors[size]) if size < self._floors.size else np.inf

    def _fit(self, losses: Array) -> Array:
        if self.name == "j0":
            return losses
        return self.rows * np.log(2 * losses / self.rows) if self._logarithmic else 2 * losses

    def _rounded_down(self, value: Any) -> Any:
        return value - 8 * EPS * (abs(value) + self._logarithmic * self.rows)

    def _cost_of_each_size(self, problem: Problem) -> tuple[Array, Array]:
        """The costs as far as they are finite, and their errors, with the share that they add to a value's."""
        k = np.arange(self.most + 1.0)
        if self.name == "j0":
            return self.lambda0 * k, 0 * k
        if self.name == "aicc":
            fitted = k + problem.intercept + problem.keep.size + (problem.loss == "ls")
            spare = self.rows - (fitted + 1)
            costs = (2 * k + 2 * fitted * (fitted + 1) / spare)[spare > 0]
            return costs, 16 * EPS * costs
        costs = k * (2 if self.name == "aic" else np.log(self.rows))
        errors = 16 * EPS * np.abs(costs)
        if self.name == "ebic":
            terms = 2 * np.append(0, np.log((self.choices + 1 - k[1:]) / k[1:]))
            return costs + np.cumsum(terms), errors + (k + 16) * EPS * np.cumsum(np.abs(terms) + 1)
        return costs, errors

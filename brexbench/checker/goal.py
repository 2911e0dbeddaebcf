"""A model's value from its loss and size, and V: the least value that bounds on the loss leave possible."""

import math
import sys
from typing import TypeVar

import numpy as np

from .blocks import Array, Block, require
from .problem import Problem
from .rounding import EPS

NAMES = {"j0": "J0", "aic": "AIC", "bic": "BIC", "aicc": "AICc", "ebic": "EBIC", "qaic": "QAIC", "qbic": "QBIC"}
_QUASI = ("qaic", "qbic")
_Values = TypeVar("_Values", float, Array)


class Goal:
    """A model's size may be up to `idle` more than the tree counts, for columns that cannot change its fit."""

    def __init__(self, block: Block, problem: Problem, idle: int) -> None:
        self.name = block.word("goal", NAMES)
        self.choices = problem.columns - problem.keep.size
        self.most = min(block.whole("most"), self.choices)
        self.lambda0 = block.number("lambda0") if self.name == "j0" else 0.0
        self.precisions = self.name != "j0" and block.word("weights_are", ("counts", "precisions")) == "precisions"
        self.rows = problem.weights.size if self.precisions else problem.total_weight
        self._logarithmic = self.name != "j0" and problem.loss == "ls"
        self.dispersion = _dispersion(block, self.name, problem.loss)
        costs, errors = self._cost_of_each_size(problem)
        self._highest = costs + errors

        # A model may gain by adding idle columns where the cost falls, as EBIC's does at the largest sizes. Each cost
        # rises or is concave, so the least is with none of them or with all.
        lowest = costs - errors
        sizes = np.arange(lowest.size)
        self._lowest = np.minimum(lowest, lowest[np.minimum(sizes + idle, lowest.size - 1)])
        floors = self._rounded_down(self._fit(np.zeros(lowest.size)) + self._lowest)
        self._floors = np.minimum.accumulate(floors[::-1])[::-1]

    def value(self, loss: float, size: int) -> float:
        """At least the value of a model of this size whose loss is at most this."""
        if size >= self._highest.size:
            return np.inf
        value = float(self._fit(np.array(loss)) + self._highest[size])
        return value + self._margin(value) if math.isfinite(value) else value

    @property
    def sizes(self) -> int:
        """How many sizes, from 0 on, a model may have."""
        return self._highest.size

    def least(self, losses: Array, size: int) -> float:
        """V[L], where `losses` bounds the loss at `size`, `size` + 1, and so on. NaN counts as 0."""
        costs = self._lowest[size : size + losses.size]
        if not costs.size:
            return np.inf
        values = self._fit(np.fmax(losses[: costs.size], 0)) + costs
        least = float(values[values.argmin()])
        return self._rounded_down(least) if least < np.inf else least

    def floor(self, size: int) -> float:
        """V[0] from this size on."""
        return float(self._floors[size]) if size < self._floors.size else np.inf

    def _fit(self, losses: Array) -> Array:
        if self.name == "j0":
            return losses
        if self._logarithmic:
            return self.rows * np.log(2 * losses / self.rows)
        return 2 * losses / (self.dispersion or 1)

    def _margin(self, value: _Values) -> _Values:
        """The fit errs by 4ε of itself, which is at most the value and the cost together. The cost's errors have its
        share. Under a logarithm, the ε in the argument becomes ε·M′.
        """
        return 8 * EPS * (abs(value) + self._logarithmic * self.rows)

    def _rounded_down(self, value: _Values) -> _Values:
        return value - self._margin(value)

    def _cost_of_each_size(self, problem: Problem) -> tuple[Array, Array]:
        """The costs as far as they are finite, and their errors, with the share that they add to a value's."""
        k = np.arange(self.most + 1.0)
        if self.name == "j0":
            return self.lambda0 * k, 0 * k
        if self.name == "aicc":
            fitted = k + problem.intercept + problem.keep.size + (problem.loss == "ls")
            # The difference is exact where it cancels, and then what the sum of the weights lost decides it.
            spare = self.rows - (fitted + 1) + (0 if self.precisions else math.fsum([*problem.weights, -self.rows]))
            costs = (2 * k + 2 * fitted * (fitted + 1) / spare)[spare > 0]
            return costs, 16 * EPS * costs
        costs = k * (2 if self.name in ("aic", "qaic") else np.log(self.rows))
        errors = 16 * EPS * np.abs(costs) + EPS * k  # the rounding of M′ moves its logarithm by ε/2
        if self.name == "ebic":  # a sum of k logarithms, each of a rounded ratio
            terms = 2 * np.append(0, np.log((self.choices + 1 - k[1:]) / k[1:]))
            return costs + np.cumsum(terms), errors + (k + 16) * EPS * np.cumsum(np.abs(terms) + 1)
        return costs, errors


def _dispersion(block: Block, name: str, loss: str) -> float | None:
    if name not in _QUASI:
        require(block.fields.get("dispersion") is None, "only `qaic` and `qbic` have a `dispersion`")
        return None
    require(loss != "ls", f"`{name}` is not for least squares")
    return block.number("dispersion", least=math.ulp(0), most=sys.float_info.max)

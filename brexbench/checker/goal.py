"""The quantity that a proof minimises, which is J0 or an information criterion.

A model's value is an increasing function of its loss, plus a cost that depends on its size. Lower bounds L(k) on the
loss at each size k therefore give a lower bound on the value, which the file format calls V[L]. Below, ε is the machine
epsilon, and M′ is the number of observations.

This is part of the independent checker of proof files. J0 is the objective: the loss, with any ridge term, plus λ0 for
each nonzero. *Kept* columns are those that the user forces into every model.
"""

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
    """Computes values from above and lower bounds from below, so that rounding can only widen a gap.

    A model's size may exceed the size that the tree counts by up to `n_zero_columns`, which is the number of columns
    that cannot change its fit.
    """

    def __init__(self, block: Block, problem: Problem, n_zero_columns: int) -> None:
        self.name = block.choice("goal", NAMES)
        self.n_candidates = problem.n_columns - problem.keep.size
        self.max_support = min(block.integer("most"), self.n_candidates)
        self.lambda0 = block.number("lambda0") if self.name == "j0" else 0.0
        self.precisions = self.name != "j0" and block.choice("weights_are", ("counts", "precisions")) == "precisions"
        self.n_observations = problem.weights.size if self.precisions else problem.total_weight
        self._logarithmic = self.name != "j0" and problem.loss == "ls"
        self.dispersion = _dispersion(block, self.name, problem.loss)
        costs, errors = self._cost_of_each_size(problem)
        self._costs_above = costs + errors

        # Where the cost falls with the size, as EBIC's does at the largest sizes, adding zero columns improves a model.
        # Each cost is increasing or concave, so its minimum is reached with none of those columns or with all.
        lowest = costs - errors
        sizes = np.arange(lowest.size)
        self._costs_below = np.minimum(lowest, lowest[np.minimum(sizes + n_zero_columns, lowest.size - 1)])
        bounds = self._rounded_down(self._loss_part(np.zeros(lowest.size)) + self._costs_below)
        self._trivial_bounds = np.minimum.accumulate(bounds[::-1])[::-1]

    def value(self, loss: float, size: int) -> float:
        """Return an upper bound on the value of a model of this size whose loss is at most `loss`."""
        if size >= self._costs_above.size:
            return np.inf
        value = float(self._loss_part(np.array(loss)) + self._costs_above[size])
        return value + self._margin(value) if math.isfinite(value) else value

    @property
    def n_sizes(self) -> int:
        """The number of sizes that a model may have, counting from size 0."""
        return self._costs_above.size

    def lower_bound(self, losses: Array, size: int) -> float:
        """Return V[L], where `losses` bounds the loss at `size`, `size` + 1, and so on. NaN counts as 0."""
        costs = self._costs_below[size : size + losses.size]
        if not costs.size:
            return np.inf
        values = self._loss_part(np.fmax(losses[: costs.size], 0)) + costs
        least = float(values[values.argmin()])
        return self._rounded_down(least) if least < np.inf else least

    def trivial_bound(self, size: int) -> float:
        """Return a lower bound on the value of models of at least this size, using only that the loss is ≥ 0."""
        return float(self._trivial_bounds[size]) if size < self._trivial_bounds.size else np.inf

    def _loss_part(self, losses: Array) -> Array:
        """Return the part of the value that depends on the loss."""
        if self.name == "j0":
            return losses
        if self._logarithmic:
            return self.n_observations * np.log(2 * losses / self.n_observations)
        return 2 * losses / (self.dispersion or 1)

    def _margin(self, value: _Values) -> _Values:
        """Return a bound on the rounding error of a value.

        The loss's part has a relative error of 4ε, and is at most the value and the cost together in magnitude. The
        cost's share of that is included in the cost's own errors. Under a logarithm, a relative error of ε in the
        argument becomes an absolute one of ε·M′.
        """
        from_logarithm = self.n_observations if self._logarithmic else 0
        return 8 * EPS * (abs(value) + from_logarithm)

    def _rounded_down(self, value: _Values) -> _Values:
        return value - self._margin(value)

    def _cost_of_each_size(self, problem: Problem) -> tuple[Array, Array]:
        """Return the cost of each size for which it is finite, and a bound on the error that it causes in a value."""
        k = np.arange(self.max_support + 1.0)
        if self.name == "j0":
            return self.lambda0 * k, 0 * k
        if self.name == "aicc":
            n_variances = 1 if problem.loss == "ls" else 0
            n_parameters = k + int(problem.intercept) + problem.keep.size + n_variances
            # Where this difference cancels it is exact, and the rounding error of the weights' sum decides its sign.
            sum_error = 0 if self.precisions else math.fsum([*problem.weights, -self.n_observations])
            degrees_of_freedom = self.n_observations - (n_parameters + 1) + sum_error
            costs = (2 * k + 2 * n_parameters * (n_parameters + 1) / degrees_of_freedom)[degrees_of_freedom > 0]
            return costs, 16 * EPS * costs
        costs = k * (2 if self.name in ("aic", "qaic") else np.log(self.n_observations))
        errors = 16 * EPS * np.abs(costs) + EPS * k  # the rounding of M′ moves its logarithm by ε/2
        if self.name == "ebic":  # a sum of k logarithms, each of a rounded ratio
            terms = 2 * np.append(0, np.log((self.n_candidates + 1 - k[1:]) / k[1:]))
            return costs + np.cumsum(terms), errors + (k + 16) * EPS * np.cumsum(np.abs(terms) + 1)
        return costs, errors


def _dispersion(block: Block, name: str, loss: str) -> float | None:
    if name not in _QUASI:
        require(block.fields.get("dispersion") is None, "only `qaic` and `qbic` have a `dispersion`")
        return None
    require(loss != "ls", f"`{name}` is not for least squares")
    return block.number("dispersion", least=math.ulp(0), most=sys.float_info.max)

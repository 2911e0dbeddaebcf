"""The incumbents of a search over terms: the best models found so far, overall and at each size.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. The `Goal` is the objective,
as a function of a model's loss and size.
"""

import functools
import math

from brexbench.selection.terms.models import LOSS_TOLERANCE, Models
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.outcome import Model


class Ranking:
    """The best models that have been offered.

    Attributes:
        best: up to `count` models with different spans, in order of their objective values.
        by_size: the model of least loss at each size.
    """

    def __init__(self, models: Models, goal: Goal, count: int) -> None:
        self.models = models
        self.goal = goal
        self.count = count
        self.best: list[Model] = []
        self.by_size: dict[int, Model] = {}

    def value(self, model: Model) -> float:
        return self.goal.value(model.loss, model.size)

    def is_met(self, model: Model, bound: float) -> bool:
        """Return whether this lower bound proves the model's objective value, within the tolerance."""
        return self.goal.is_met(self.value(model), bound)

    def value_to_beat(self) -> float:
        """Return the objective value that a model must beat to enter the ranking, which is ∞ until that is full."""
        return self.value(self.best[-1]) if len(self.best) == self.count else math.inf

    def offer(self, model: Model) -> Model:
        """Record a model if it is good enough. Return it, or its representative if it entered the ranking."""
        if model.loss == math.inf:
            return model
        model = self.models.used(model)
        if model.size > self.goal.max_support:
            return model
        if self.value(model) <= self.value_to_beat() * (1 + LOSS_TOLERANCE) and self._is_new(model):
            model = self.models.representative(model)
            if self._is_new(model):
                others = [other for other in self.best if other.terms != model.terms]
                self.best = sorted([*others, model], key=functools.cmp_to_key(self._compare))[: self.count]
        known = self.by_size.get(model.size)
        if known is None or model.loss < known.loss * (1 - LOSS_TOLERANCE):
            self.by_size[model.size] = model
        return model

    def _is_new(self, model: Model) -> bool:
        """Return whether the model's terms are not yet listed, or are listed only with a worse fit."""
        return all(model.terms != other.terms or model.loss < other.loss * (1 - LOSS_TOLERANCE) for other in self.best)

    def _compare(self, first: Model, second: Model) -> int:
        """Order models by their objective values, and break ties in a way that seldom depends on the columns' order."""
        if not math.isclose(self.value(first), self.value(second), rel_tol=LOSS_TOLERANCE / 100):
            return -1 if self.value(first) < self.value(second) else 1
        keys = [(m.size, len(m.terms), sorted(map(self.models.tie_break, m.terms)), m.terms) for m in (first, second)]
        return -1 if keys[0] < keys[1] else 1

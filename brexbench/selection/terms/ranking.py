"""The best models met so far: by the goal, and at each rank."""

import functools
import math

from brexbench.selection.terms.models import LOSS_TOLERANCE, Models
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.outcome import Model


class Ranking:
    """Attributes:
    best: up to `count` models of different spans, the best first.
    by_size: the model of least loss at each rank.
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
        return self.goal.is_met(self.value(model), bound)

    def value_to_beat(self) -> float:
        """The value of the last model, once there are enough of them."""
        return self.value(self.best[-1]) if len(self.best) == self.count else math.inf

    def offer(self, model: Model) -> Model:
        """Note a model, and return the one that stands for it."""
        if model.loss == math.inf:
            return model
        model = self.models.used(model)
        if model.size > self.goal.most:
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
        """Whether its terms are not listed, or only with a worse fit."""
        return all(model.terms != other.terms or model.loss < other.loss * (1 - LOSS_TOLERANCE) for other in self.best)

    def _compare(self, first: Model, second: Model) -> int:
        if not math.isclose(self.value(first), self.value(second), rel_tol=LOSS_TOLERANCE / 100):
            return -1 if self.value(first) < self.value(second) else 1
        keys = [(m.size, len(m.terms), sorted(map(self.models.tie_break, m.terms)), m.terms) for m in (first, second)]
        return -1 if keys[0] < keys[1] else 1

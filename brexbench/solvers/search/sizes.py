"""The best model found of each size."""

from collections.abc import Iterable

from brexbench.core.design import Design
from brexbench.solvers.local_search.fit import to_beat
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.outcome import Model


class Sizes:
    """Attributes:
    models: by size, up to `design.most`, the lowest loss found at exactly that size.
    proved: the sizes at which no model that is as small has a lower loss.
    """

    def __init__(self, design: Design, models: Iterable[Model] = ()) -> None:
        self.design = design
        self.models = {model.size: model for model in models}
        self.proved: set[int] = set()

    def improves(self, size: int, loss: float) -> bool:
        known = self.models.get(size)
        return size <= self.design.most and (known is None or loss < to_beat(self.design, known.loss))

    def offer(self, model: Model) -> bool:
        """Keep a model if it is the best of its size, and say so."""
        better = self.improves(model.size, model.loss)
        if better:
            self.models[model.size] = model
        return better

    def take(self, models: Iterable[Model]) -> None:
        for model in list(models):
            self.offer(model)

    def at_most(self, size: int) -> Model:
        """The best model that is no larger. An exact fit beats every larger one."""
        floor = self.design.noise
        allowed = (model for model in self.models.values() if model.size <= size)
        return min(allowed, key=lambda model: (max(model.loss, floor), model.size))

    def best(self, goal: Goal) -> Model:
        return min(self.models.values(), key=lambda model: (goal.value(model.loss, model.size), model.size))

    def is_proved(self, size: int) -> bool:
        """A model that a smaller one beats is only the best found with that many columns."""
        return size in self.proved and self.at_most(size).size == size

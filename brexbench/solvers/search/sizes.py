"""A table of the best model that has been found of each size.

The branch-and-bound over single columns and the one over groups of columns both use this module. A `Design` is the
whole problem after centring and scaling. The `Goal` is the objective, as a function of a model's loss and size. The
*noise level* is the loss below which a fit counts as exact, as only rounding error is left.
"""

from collections.abc import Iterable

from brexbench.core.design import Design
from brexbench.solvers.local_search.fit import to_beat
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.outcome import Model


class Sizes:
    """The best model found of each size, where the size is the number of penalised columns.

    Attributes:
        models: by size, up to the design's limit, the model with the lowest loss found at exactly that size.
        proved: the sizes k for which the best model with at most k columns is proved to be in the table.
    """

    def __init__(self, design: Design, models: Iterable[Model] = ()) -> None:
        self.design = design
        self.models = {model.size: model for model in models}
        self.proved: set[int] = set()

    def improves(self, size: int, loss: float) -> bool:
        """Return whether a model of this size and loss would be kept."""
        known = self.models.get(size)
        return size <= self.design.max_support and (known is None or loss < to_beat(self.design, known.loss))

    def offer(self, model: Model) -> bool:
        """Keep a model if it is the best of its size, and say so."""
        better = self.improves(model.size, model.loss)
        if better:
            self.models[model.size] = model
        return better

    def update(self, models: Iterable[Model]) -> None:
        """Offer each of these models."""
        for model in list(models):
            self.offer(model)

    def at_most(self, size: int) -> Model:
        """Return the best model of at most this size. A fit that is exact up to rounding beats every larger model."""
        noise_level = self.design.noise
        allowed = (model for model in self.models.values() if model.size <= size)
        return min(allowed, key=lambda model: (max(model.loss, noise_level), model.size))

    def best(self, goal: Goal) -> Model:
        """Return the model with the lowest value of this goal, and the smallest of any that tie."""
        return min(self.models.values(), key=lambda model: (goal.value(model.loss, model.size), model.size))

    def is_proved(self, size: int) -> bool:
        """Return whether the model of this size is proved to be the best. It is not if a smaller model beats it."""
        return size in self.proved and self.at_most(size).size == size

"""What a search hands back, whichever engine made it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from brexbench.kernels.jit import Floats
from brexbench.model.design import Design
from brexbench.search.local.fit import to_beat
from brexbench.selection.floor import exact_loss


class Found(NamedTuple):
    """A fitted model.

    Attributes:
        x: in the design's units.
        loss: F plus the ridge term.
        columns: the design's columns in its terms, or None for the nonzeros of x. A whole term may have zeros.
    """

    x: Floats
    loss: float
    size: int
    columns: tuple[int, ...] | None = None


@dataclass
class Sizes:
    """The best model found of each size, and the sizes at which no model that is as small has a lower loss."""

    design: Design
    models: dict[int, Found]
    proved: set[int]

    def at_most(self, size: int) -> Found:
        """The best model that is no larger. An exact fit beats every larger one."""
        floor = exact_loss(self.design)
        allowed = (model for model in self.models.values() if model.size <= size)
        return min(allowed, key=lambda model: (max(model.loss, floor), model.size))

    def merged(self, later: "Sizes") -> "Sizes":
        """A later search, with this one's models where it was cut short or did worse."""
        better = {
            size: model
            for size, model in self.models.items()
            if size not in later.models or model.loss < to_beat(self.design, later.models[size].loss)
        }
        return Sizes(later.design, later.models | better, later.proved)


class Estimate(NamedTuple):
    """For each size, the mean held-out deviance 2F of a row, and its standard error over the folds."""

    score: Floats
    error: Floats
    folds: int  # how many were finished
    size: int  # that of the lowest score


@dataclass
class Finding:
    """The outcome of a search.

    Attributes:
        ranking: the best models, the chosen one first.
        places_proved: how many of these the search has proved to be in their places.
        bound: on the criterion's goal. Cross-validation has an `estimate` instead.
        relations: for each dependence that was found, the design's columns in it.
    """

    ranking: list[Found]
    sizes: Sizes
    status: str
    bound: float | None = None
    places_proved: int = 0
    nodes: int = 0
    estimate: Estimate | None = None
    relations: list[tuple[int, ...]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

"""What minimising a criterion or cross-validating hands back."""

from collections.abc import Sequence
from typing import NamedTuple

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics.fractions import Relation
from brexbench.solvers.search.outcome import Model
from brexbench.solvers.search.sizes import Sizes


class Estimate(NamedTuple):
    """For each size, the mean held-out deviance 2F of a row, and its standard error over the folds."""

    score: Floats
    error: Floats
    folds: int  # how many were finished
    size: int  # that of the lowest score


class SearchResult(NamedTuple):
    """Attributes:
    ranking: the best models, the chosen one first.
    places_proved: how many of these the search has proved to be in their places.
    bound: on the criterion's goal. Cross-validation has an `estimate` instead.
    lost_proof: why a proof file could not be written, or "".
    """

    ranking: list[Model]
    sizes: Sizes
    status: str
    notes: Sequence[str] = ()
    bound: float | None = None
    places_proved: int = 0
    nodes: int = 0
    relations: Sequence[Relation] = ()
    estimate: Estimate | None = None
    lost_proof: str = ""

"""The raw result of minimising a criterion or of cross-validating, which `scoring` turns into a `Selection`."""

from collections.abc import Sequence
from typing import NamedTuple

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics.fractions import LinearDependency
from brexbench.solvers.search.outcome import Model
from brexbench.solvers.search.sizes import Sizes


class Estimate(NamedTuple):
    """The prediction error of each model size, as estimated by cross-validation.

    Attributes:
        score: for each size, the mean deviance 2F of a held-out row.
        error: the standard error of each score over the folds.
        folds: the number of folds that were finished.
        size: the size with the lowest score.
    """

    score: Floats
    error: Floats
    folds: int
    size: int


class SearchResult(NamedTuple):
    """The models that a search found, and what it proved about them.

    Attributes:
        ranking: the best models, with the chosen one first.
        sizes: the best model found of each size.
        status: why the search ended.
        notes: remarks for the user.
        bound: a lower bound on the search's objective, `Criterion.goal`. Cross-validation has an `estimate` instead.
        places_proved: how many of the first models are proved to be in their places in the ranking.
        nodes: the number of branch-and-bound nodes.
        relations: the linear dependencies that were found among the columns.
        lost_proof: why a proof file could not be written, or "".
    """

    ranking: list[Model]
    sizes: Sizes
    status: str
    notes: Sequence[str] = ()
    bound: float | None = None
    places_proved: int = 0
    nodes: int = 0
    relations: Sequence[LinearDependency] = ()
    estimate: Estimate | None = None
    lost_proof: str = ""

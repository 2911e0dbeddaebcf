"""What a search hands back, whichever tree made it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics.fractions import Relation

ROUNDING = "the search ended with a gap, from rounding error (are columns nearly dependent?)"


class Model(NamedTuple):
    """A fitted model.

    Attributes:
        x: in the design's units.
        loss: F plus the ridge term.
        size: the number of its penalised columns, or the rank that its terms add.
        terms: named by the tree over terms, since a term in a model may have coefficients of 0.
    """

    x: Floats
    loss: float
    size: int
    terms: tuple[int, ...] = ()


class Outcome(NamedTuple):
    """Attributes:
    models: the best first.
    proved: how many of the first models are proved to be in their places.
    lower_bound: on every model, in the goal's units.
    status: "converged" once the search has ended, or else "time_limit", "stopped" or "iteration_limit".
    end_proof: adds a model to the proof file, if there is one. It returns why the proof was lost, or "".
    relations: among the columns. The column of one that leaves a remainder was recomputed without it.
    met: good models of other sizes.
    """

    models: list[Model]
    proved: int
    lower_bound: float
    status: str
    nodes: int
    message: str
    end_proof: Callable[[Model], str]
    relations: Sequence[Relation] = ()
    met: Sequence[Model] = ()

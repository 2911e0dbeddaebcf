"""What a branch-and-bound search returns, whether it is over single columns or over groups of them.

F is the loss, as a function of Ax.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics.fractions import LinearDependency

NUMERICAL_GAP = "the search ended with a gap, from rounding error (are columns nearly dependent?)"


class Model(NamedTuple):
    """A fitted model.

    Attributes:
        x: in the design's units.
        loss: F plus the ridge term.
        size: the number of its penalised columns, or the rank that its terms add.
        terms: the chosen groups of columns, if whole terms are selected. A chosen term may have coefficients of 0.
    """

    x: Floats
    loss: float
    size: int
    terms: tuple[int, ...] = ()


class Outcome(NamedTuple):
    """The result of a tree search.

    Attributes:
        models: the best models, in order.
        proved: how many of the first models are proved to have their ranks.
        lower_bound: a bound on the value of every model, in the goal's units.
        status: "converged" once the search has ended, or else "time_limit", "stopped" or "iteration_limit".
        nodes: the number of nodes that were searched.
        message: a note for the user, or "".
        end_proof: adds a model to the proof file, if there is one. It returns why the proof was lost, or "".
        relations: linear dependencies among the columns. A column that is only nearly dependent was recomputed
            as the part of it that the others do not span.
        other_sizes: good models of other sizes, which the search met on its way.
    """

    models: list[Model]
    proved: int
    lower_bound: float
    status: str
    nodes: int
    message: str
    end_proof: Callable[[Model], str]
    relations: Sequence[LinearDependency] = ()
    other_sizes: Sequence[Model] = ()

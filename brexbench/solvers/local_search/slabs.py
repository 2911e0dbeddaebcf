"""Ask a neighbourhood about every column. A very wide sparse design is taken a slab of columns at a time.

A neighbourhood keeps a dense row of AᵀWA for each column of the model, and a few of those are as large as a sparse A.
"""

from collections.abc import Callable

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline
from brexbench.solvers.local_search import reduced
from brexbench.solvers.local_search.fit import Fit
from brexbench.solvers.local_search.moves import Neighbourhood

_WIDTH = 50_000

# Takes a neighbourhood, the fit in its numbering, and the columns that it has. It answers for each of them.
Question = Callable[[Neighbourhood, Fit, Ints | slice], Floats]


def _needed(design: Design) -> bool:
    return not design.matrix.dense and design.size > 2 * _WIDTH


def _answer(question: Question, moves: Neighbourhood, at: Fit, columns: Ints | slice) -> Floats:
    moves.reweight(at, 0.0)
    return question(moves, at, columns)


def ask(question: Question, design: Design, at: Fit, full: Callable[[], Neighbourhood]) -> Floats:
    """The answer for all columns. `full` gives the design's own neighbourhood, and is called only if it is used."""
    if not _needed(design):
        return _answer(question, full(), at, slice(None))
    answers = np.empty(design.size)
    for start in range(0, design.size, _WIDTH):
        deadline.check()
        columns = np.union1d(at.support, np.arange(start, min(start + _WIDTH, design.size)))
        moves = Neighbourhood(reduced.narrowed(design, columns))
        answers[columns] = _answer(question, moves, at._replace(support=np.searchsorted(columns, at.support)), columns)
    return answers

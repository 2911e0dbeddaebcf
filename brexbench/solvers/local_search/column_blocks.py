"""Compute a score for every column from a `Neighbourhood`, one block of columns at a time if A is sparse and very wide.

A neighbourhood stores a dense row of the Hessian for each column of the model. For such an A, a few full rows would
take as much memory as A itself.

This is part of the local search over supports, behind the solver `swap`. A `Design` is the whole problem after centring
and scaling.
"""

from collections.abc import Callable

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline
from brexbench.solvers.local_search import reduced
from brexbench.solvers.local_search.fit import Fit
from brexbench.solvers.local_search.moves import Neighbourhood

# The columns in a block. Wider blocks take more memory, and narrower ones repeat the work on the support more often.
_BLOCK_WIDTH = 50_000

# A function that returns a number for each column of a neighbourhood. Its other arguments are the fit, with the
# neighbourhood's numbering of the columns, and the indices that those columns have in the whole design.
ColumnScore = Callable[[Neighbourhood, Fit, Ints | slice], Floats]


def _score_block(score: ColumnScore, neighbourhood: Neighbourhood, fitted: Fit, columns: Ints | slice) -> Floats:
    neighbourhood.reweight(fitted, 0.0)
    return score(neighbourhood, fitted, columns)


def score_columns(
    score: ColumnScore, design: Design, fitted: Fit, full_neighbourhood: Callable[[], Neighbourhood]
) -> Floats:
    """Return the score of every column at a fit. `full_neighbourhood` is called only if no blocks are needed."""
    if design.matrix.dense or design.n_columns <= 2 * _BLOCK_WIDTH:
        return _score_block(score, full_neighbourhood(), fitted, slice(None))
    scores = np.empty(design.n_columns)
    for start in range(0, design.n_columns, _BLOCK_WIDTH):
        deadline.check()
        columns = np.union1d(fitted.support, np.arange(start, min(start + _BLOCK_WIDTH, design.n_columns)))
        renumbered = fitted._replace(support=np.searchsorted(columns, fitted.support))
        scores[columns] = _score_block(
            score, Neighbourhood(reduced.restrict_columns(design, columns)), renumbered, columns
        )
    return scores

"""Recognise a checkpoint whose objective an earlier release set differently for the same call of `select`.

The bounds in such a checkpoint do not hold for the present objective, so the search keeps its models and starts again.

The `Goal` is the objective, as a function of a model's loss and size. The *noise level* is the loss below which a fit
counts as exact, as only rounding error is left.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from brexbench.core.kernels.jit import Floats
from brexbench.selection.criteria import Criterion
from brexbench.selection.dispersion import Dispersion
from brexbench.solvers.search import checkpoints

# Objectives that agree to this share are the same. The tree that reads the checkpoint makes its own, stricter test.
_SAME = 1e-12
# A dispersion is stored to 11 digits, so the degrees of freedom that it implies are whole to within this share.
_WHOLE = 1e-9


def criterion_of(path: Path | None, criterion: Criterion, dispersion: Dispersion | None) -> Criterion | None:
    """Return the variant of this criterion that the checkpoint was saved with, if an earlier release could have set it.

    This looks only at the objective. The tree checks that the data are the same when it reads the file.
    """
    stored = checkpoints.peek(path, "goal")  # the noise level, then a factor and a cost for each size
    if stored is None or stored.ndim != 1 or stored.dtype != float or stored.size < 3:
        return None
    if criterion.name == "ebic":
        earlier = _with_size_limit(criterion, (stored.size - 1) // 2 - 1)
    else:
        earlier = _with_dispersion(criterion, dispersion, stored)
    if earlier is None:
        return None
    expected = np.concatenate([[earlier.noise_level], earlier.goal.factor, earlier.goal.cost])
    return earlier if expected.shape == stored.shape and np.allclose(stored, expected, _SAME, 0.0) else None


def _with_size_limit(criterion: Criterion, limit: int) -> Criterion | None:
    """Release 0.3 lowered the size limit of EBIC to the best model's size, if the cost falls beyond that size."""
    if limit < criterion.max_support and criterion.underrates(limit):
        return replace(criterion, max_support=limit)
    return None


def _with_dispersion(criterion: Criterion, dispersion: Dispersion | None, stored: Floats) -> Criterion | None:
    """With a factor that they did not absorb, earlier releases could overstate the rank of the fit of all columns.

    They then divided the same χ² by fewer degrees of freedom.
    """
    if dispersion is None or not criterion.max_support or not 0 < stored[-1] < math.inf:
        return None
    value = float(2 * stored[-1] / criterion.costs[-1])
    degrees = dispersion.degrees * dispersion.value / value
    excess_rank = round(dispersion.degrees - degrees)
    if excess_rank < 0 or not math.isclose(degrees + excess_rank, dispersion.degrees, rel_tol=_WHOLE):
        return None
    return None if math.isclose(value, dispersion.value, rel_tol=_SAME) else replace(criterion, dispersion=value)

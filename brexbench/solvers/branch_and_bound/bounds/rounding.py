"""Bounds on the rounding error of a dual point's value −F*(−u), and of its correlations c = Aᵀu.

There is one function for each way in which `relax.quadratic` computes them. H is the Gram matrix, and the anchor is the
point about which the loss is expanded. Norms use the rows' weights w: ‖a‖² = Σ w·a² for a column, and ‖u‖² = Σ u²/w for
a residual. `gamma(n)` bounds the relative error of a sum of n products, and `trial` is the point at which the dual is
evaluated. docs/theory/certificates.md derives the bounds.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. F is the loss, as a function of Ax. Numba compiles the functions marked `@kernel`.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.accurate import gamma
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, kernel
from brexbench.core.kernels.vectors import dot
from brexbench.solvers.branch_and_bound.relax.quadratic import Quadratic

# At least the relative error of an entry of H or A that is rounded to single precision. Sums are always in double.
SINGLE = 1.001 * 2.0**-24
# For a proof file, margins grow by this factor. It allows for our error, the checker's, and the difference between our
# copy of the data and the checker's.
CHECKED = 3.0
# In single precision those are negligible, and the factor is for the rounding of the stored point.
_CHECKED_IN_SINGLE = 2.01


class DualValue(NamedTuple):
    """The value of a dual point u, with the margins for rounding error."""

    value: float  # at most −F*(−u)
    error: float  # the computed c_j is within error·lengths_j of ⟨a_j, u⟩
    margin: float  # what was subtracted from the value to allow for rounding


@memoised
def lengths(design: Design) -> Floats:
    """Return an upper bound on each column's ‖a‖. A sparse column is centred term by term, so both parts count."""
    weights = design.loss.weights
    norms = design.norms if (weights == 1).all() else np.sqrt(design.squares(weights))
    return norms + 3 * np.abs(design.shift) * math.sqrt(weights.sum()) if design.shift.any() else norms


@kernel
def _norm(u: Floats, weights: Floats) -> float:
    total = 0.0
    for m in range(u.size):
        total += u[m] * u[m] / weights[m]
    return math.sqrt(total)


@kernel
def _span(lengths: Floats, x: Floats) -> float:
    """Σ ‖a_j‖·|x_j|, the size of Ax before anything cancels."""
    total = 0.0
    for j in range(x.size):
        total += lengths[j] * abs(x[j])
    return total


@kernel
def model_dual_value(model: Quadratic, value: float) -> float:
    """Return −F*(−u) = F(Ax) + ⟨c, x⟩ for the quadratic model's own residual u at x, where F is `value`."""
    return value + dot(model.trial.c, model.trial.x)


@kernel
def from_gram(model: Quadratic, lengths: Floats, dual_value: float) -> DualValue:
    """Add the margins for least squares, whose dual value and c come from Aᵀy and rows of H by subtraction."""
    span = _span(lengths, model.trial.x)
    size = math.sqrt(2.0 * model.anchor_loss) + span
    error = gamma(model.loss.y.size + lengths.size) * size
    single = SINGLE * span if model.gram.single else 0.0
    margin = 2.0 * error * size
    return DualValue(dual_value - margin - single * span, error + single, margin)


@kernel
def dual_value_of_residual(model: Quadratic) -> DualValue:
    """Return −F*(−u) at trial.u, less its margin. The error of c is left at 0, for the caller to fill in."""
    margin = losses.conjugate_terms(model.loss, model.trial.u, model.row_terms)
    if not margin < np.inf:
        return DualValue(-np.inf, 0.0, 0.0)
    dual_value = 0.0
    size = 0.0
    for term in model.row_terms:
        dual_value += term
        size += abs(term)
    margin += gamma(model.row_terms.size) * size
    return DualValue(dual_value - margin, 0.0, margin)


@kernel
def error_from_rows(model: Quadratic, lengths: Floats) -> float:
    """Bound the error of a c that is the anchor's, less H·(x − anchor), plus the effect of clipping the residual.

    The anchor's c must be up to date.
    """
    w = model.loss.weights
    anchor = model.anchor
    trial = model.trial
    max_curvature = 0.0
    step = 0.0
    for m in range(w.size):
        max_curvature = max(max_curvature, model.gram.weights[m] / w[m])
    for j in range(lengths.size):
        step += lengths[j] * abs(trial.x[j] - anchor.x[j])
    anchor_norm = _norm(anchor.u, w)
    spans = _span(lengths, trial.x) + _span(lengths, anchor.x)
    clipping = _norm(model.clipping, w)
    error = gamma(w.size + lengths.size) * (anchor_norm + _norm(trial.u, w) + max_curvature * spans + 2 * clipping)
    from_rows = max_curvature * step + clipping if model.gram.single else 0.0
    from_anchor = anchor_norm if model.anchor_in_single else 0.0
    return error + SINGLE * (from_rows + from_anchor)


@kernel
def error_from_columns(model: Quadratic, lengths: Floats) -> float:
    """Bound the error of a c that is the product of trial.u with the columns, which may be in single precision."""
    w = model.loss.weights
    return (gamma(w.size + lengths.size) + (SINGLE if model.gram.single else 0.0)) * _norm(model.trial.u, w)


@kernel
def as_stored(dual: DualValue, model: Quadratic, lengths: Floats, moved: float) -> DualValue:
    """Widen the margins for a proof file: for the dual point as it is stored, and for the checker's own margins.

    A stored u was rounded, by the distance `moved`, before its value was taken. A stored x will be rounded to the
    precision of H, which adds the same error as H has.
    """
    single = SINGLE * _span(lengths, model.trial.x) ** 2 if model.exact and model.gram.single else 0.0
    dual_value = dual.value - (CHECKED - 1) * dual.margin - single
    error = (_CHECKED_IN_SINGLE if model.gram.single else CHECKED) * dual.error + moved * (1 + gamma(model.loss.y.size))
    return DualValue(dual_value, error, CHECKED * dual.margin)


def for_checker(dual: DualValue, design: Design, u: Floats) -> DualValue:
    """Widen the margins of a point from `from_data` for a proof file, as the checker does not sum pairwise."""
    terms = np.zeros(u.size)
    accuracy = gamma(design.n_rows + design.n_columns)
    losses.conjugate_terms(design.loss.kernel_data, u, terms)
    margin = CHECKED * (dual.margin + accuracy * float(np.abs(terms).sum()))
    return DualValue(dual.value - margin, CHECKED * accuracy * math.sqrt(u @ (u / design.loss.weights)), margin)


def from_data(loss: losses.Loss, u: Floats, columns: Floats) -> tuple[DualValue, Floats]:
    """Return the value of the dual point u and its c, from the columns themselves. Pairwise summation errs least."""
    terms = np.empty(u.size)
    products = columns * u
    levels = 0
    margin = losses.conjugate_terms(loss.kernel_data, u, terms)
    while (width := products.shape[1]) > 1:
        products[:, : width // 2] += products[:, (width + 1) // 2 :]
        products = products[:, : (width + 1) // 2]
        levels = levels + 1
    dual_value = math.fsum(terms) - margin if margin < np.inf else -np.inf
    return DualValue(dual_value, gamma(levels) * math.sqrt(u @ (u / loss.weights)), margin), products[:, 0]

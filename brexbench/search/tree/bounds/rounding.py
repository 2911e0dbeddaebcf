"""How far rounding can move a dual point's value −F*(−u) and its c = Aᵀu. docs/certificates.md derives these.

Sizes are measured with the rows' weights w: ‖a‖² = Σ w·a² for a column, and ‖u‖² = Σ u²/w for a residual.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from brexbench.kernels.jit import Floats, entry, kernel
from brexbench.model import losses
from brexbench.model.design import Design
from brexbench.search.tree.relax.quadratic import Quadratic

# Twice the largest relative error of one operation.
EPSILON = 2.0**-52
# At least the relative error of an entry of H or A that is rounded to single precision. Sums are always in double.
SINGLE = 1.001 * 2.0**-24
# The operations that any one term meets outside its sum, the centring and scaling of the data among them.
_FIXED_STEPS = 8
# A row's entropy moves by at most ε·log(1/ε) when its argument is rounded, and its logarithms by a few ε.
_ENTROPY_ERROR = 64 * EPSILON


class Dual(NamedTuple):
    conjugate: float  # at most −F*(−u)
    error: float  # the computed c_j is within error·lengths_j of ⟨a_j, u⟩
    doubt: float  # what was taken off the conjugate


@register_jitable
def gamma(terms: int) -> float:
    """A sum of this many products, in any order, is off by at most half of gamma times the sum of their sizes."""
    return (terms + _FIXED_STEPS) * EPSILON


def lengths(design: Design) -> Floats:
    """At least each column's ‖a‖. A sparse column is centred term by term, so both of its parts count."""

    def compute() -> Floats:
        weights = design.loss.weights
        return np.sqrt(design.squares(weights)) + 3 * np.abs(design.shift) * math.sqrt(weights.sum())

    return design.cached("lengths", compute)


@entry
def conjugate_terms(loss: losses.Loss, u: Floats, terms: Floats) -> float:
    """Set each row's min over z of w·f(z) + u·z. Return a bound on their errors' sum; ∞ outside the domain."""
    y, w, size = loss.y, loss.weights, 0.0
    if loss.kind == losses.LOGISTIC:
        for m in range(u.size):
            if not 0.0 <= u[m] * (2.0 * y[m] - 1.0) <= w[m]:
                return np.inf
        for m in range(u.size):
            miss = abs(u[m]) / w[m]
            terms[m] = -w[m] * (miss * math.log(miss) + (1.0 - miss) * math.log(1.0 - miss)) if 0 < miss < 1 else 0.0
            size += w[m]
        return _ENTROPY_ERROR * size
    for m in range(u.size):
        if loss.kind == losses.LS:
            first, second = u[m] * y[m], 0.5 * u[m] * u[m] / w[m]
        elif not (u[m] > -w[m] or (u[m] == -w[m] and y[m] == 0.0)):
            return np.inf
        else:
            log_ratio = math.log1p(u[m] / w[m]) if u[m] > -0.5 * w[m] else math.log((w[m] + u[m]) / w[m])
            first, second = w[m] * y[m] * log_ratio if y[m] > 0.0 else 0.0, loss.background * u[m]
        terms[m], size = first - second, size + abs(first) + abs(second)
    return gamma(0) * size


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
def from_gram(model: Quadratic, lengths: Floats, conjugate: float) -> Dual:
    """For least squares, whose conjugate and c come from Aᵀy and rows of H by subtraction."""
    span = _span(lengths, model.trial.x)
    size = math.sqrt(2.0 * model.anchor_loss) + span
    error, single = gamma(model.loss.y.size + lengths.size) * size, SINGLE * span * model.gram.single
    doubt = 2.0 * error * size
    return Dual(conjugate - doubt - single * span, error + single, doubt)


@kernel
def from_residual(model: Quadratic, lengths: Floats) -> Dual:
    """For the model's residual trial.u, whose c came from rows of H and the anchor's, which must be fresh."""
    w, anchor, trial, rows = model.loss.weights, model.anchor, model.trial, model.loss.y.size
    doubt = conjugate_terms(model.loss, trial.u, model.row_terms)
    if not doubt < np.inf:
        return Dual(-np.inf, 0.0, 0.0)
    conjugate, size, steepest = 0.0, 0.0, 0.0
    for m in range(rows):
        conjugate, size = conjugate + model.row_terms[m], size + abs(model.row_terms[m])
        steepest = max(steepest, model.gram.weights[m] / w[m])
    doubt += gamma(rows) * size
    moved = steepest * (_span(lengths, trial.x) + _span(lengths, anchor.x))
    anchored = _norm(anchor.u, w)
    error = gamma(rows + lengths.size) * (anchored + _norm(trial.u, w) + moved)
    return Dual(conjugate - doubt, error + SINGLE * (moved * model.gram.single + anchored * model.blurred), doubt)


def from_data(loss: losses.Loss, u: Floats, columns: Floats) -> tuple[Dual, Floats]:
    """The dual point u and its c, from the columns themselves. They are summed in halves, which errs least."""
    terms, products, levels = np.empty(u.size), columns * u, 0
    doubt = conjugate_terms(loss, u, terms)
    while (width := products.shape[1]) > 1:
        products[:, : width // 2] += products[:, (width + 1) // 2 :]
        products, levels = products[:, : (width + 1) // 2], levels + 1
    conjugate = math.fsum(terms) - doubt if doubt < np.inf else -np.inf
    return Dual(conjugate, gamma(levels) * math.sqrt(u @ (u / loss.weights)), doubt), products[:, 0]

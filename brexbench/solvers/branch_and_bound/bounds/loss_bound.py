"""A lower bound on the least-squares loss of every model, from the fit of all columns.

While a node has linearly dependent columns with no box and no ridge, no dual point gives a finite bound. The node is
then bounded only by this loss plus λ0 times the fewest nonzeros that it allows.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling, and its `separable` part holds the penalties and the box. Its `usable` columns are
those that can change a fit. An *extracted* diagonal is one that is moved from the Gram matrix to the ridge, to
strengthen the relaxation. `gamma(n)` bounds the relative rounding error of a sum of n products.
"""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from brexbench.core.accurate import gamma
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Ints
from brexbench.core.numerics import deadline, fractions, polish
from brexbench.solvers.branch_and_bound import size_limits
from brexbench.solvers.branch_and_bound.bounds import boxes, dependencies, diagonal, rounding
from brexbench.solvers.branch_and_bound.relax import products
from brexbench.solvers.branch_and_bound.relax.conditioning import first_dependent


@memoised
def least_loss(design: Design) -> float:
    """Return a bound on every model's loss, for least squares with no box and no ridge. Return 0 if none is found.

    A column that the others span exactly is left out. The rest are independent, so `diagonal` and `boxes` give them a
    box, in which the fit's residual proves the bound.
    """
    columns = np.flatnonzero(design.usable)
    separable = design.separable
    bounded = (
        separable.lambda2[columns].any() or np.isfinite([separable.lower[columns], separable.upper[columns]]).any()
    )
    if (
        not design.loss.quadratic
        or bounded
        or columns.size > min(design.n_rows, size_limits.SETTINGS.max_for_loss_bound)
    ):
        return 0.0
    columns = columns[np.argsort(columns != design.n_features, kind="stable")]  # the intercept first, so that it stays
    every_row = np.ones(design.n_rows, bool)
    while True:
        deadline.check()
        dependency = first_dependent(products.block(design, columns))
        if dependency is None:
            break
        members = columns[dependency[0]]
        # A column can be left out only if its dependency is exact, with no remainder.
        related = dependencies.relate(design, members, every_row)
        if related is None or related[1].remainder.any():
            return 0.0
        columns = columns[columns != members[-1]]
    extracted = np.zeros(design.n_columns)
    norms = rounding.lengths(design)[columns]
    found = diagonal.proved(products.block(design, columns), norms, design.n_rows, np.ones(columns.size, bool))
    if found is None:
        return 0.0
    extracted[columns] = found
    fitted = polish.fit(design, columns, np.zeros(columns.size))
    dual, c = rounding.from_data(design.loss, polish.dual_point(design, fitted), fitted.values)
    big_m = boxes.from_diagonal(design, extracted, fitted.loss).upper[columns]
    # The factor 2 covers the rounding of this sum.
    return max(min(fitted.loss, dual.value - 2 * float((np.abs(c) + dual.error * norms) @ big_m)), 0.0)


@memoised
def _integer_gram(design: Design) -> tuple[NDArray[np.object_], Fraction]:
    """[A y]ᵀW[A y] in integers, for the columns as the user gave them, and the scale of its last entry."""
    y, weights = fractions.ExactColumn.of(design.loss.y), fractions.ExactColumn.of(design.loss.weights)
    table = np.array([*(dependencies.integer_column(design, j) for j in range(design.n_columns)), y.integers()], object)
    return (table * weights.integers()) @ table.T, Fraction(1, y.denominator**2 * weights.denominator)


def has_exact_fits(design: Design) -> bool:
    """Whether `exact_loss` is quick, and is the loss of a fit, as there is no box and no ridge."""
    separable = design.separable
    free = not separable.lambda2.any() and np.isinf([separable.lower, separable.upper]).all()
    limits = size_limits.SETTINGS
    small = (
        design.n_columns <= limits.max_for_exact_fit
        and design.n_rows * design.n_columns**2 <= limits.max_products_for_exact_fit
    )
    return bool(design.loss.quadratic and free and small)


def exact_loss(design: Design, columns: Ints) -> float:
    """A bound on the least-squares loss of these columns, however nearly dependent. Any intercept is among them."""
    integer_gram, scale = _integer_gram(design)
    order = np.append(columns, design.n_columns)
    rest = integer_gram[order[:, None], order]
    previous = 1
    while len(rest) > 1:  # elimination without fractions (Bareiss). A dependent column has a zero row.
        pivot = rest[0, 0]
        line = rest[0, 1:]
        rest = rest[1:, 1:]
        if pivot:
            rest = (rest * pivot - np.outer(line, line)) // previous
            previous = pivot
    # Centring changed each entry of y by a few ε of its size, which `gamma(0)` covers. The residual is a projection of
    # y, so its norm changes by no more than y's error.
    centring_error = gamma(0) * math.sqrt(integer_gram[-1, -1] * scale)
    return max(math.sqrt(Fraction(rest[0, 0], previous) * scale) - centring_error, 0.0) ** 2 / 2

"""Compute a lower bound on the loss of every model in one node of the tree over terms.

`bounds.duals` proves a bound from any choice of a basis of the columns, a point, weights for the rows, and a dual
perturbation for each free term. This module makes those choices so that the bound is strong. A poor choice weakens the
bound, but cannot make it wrong.

Three devices keep the dual point feasible. A column that the fit pushes against its box is *held* at that bound. A
separated row, whose loss tends to 0, is *left out*. A row whose dual variable would leave its domain is *damped*, which
lowers its weight.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. The *table* is a
`ColumnTable`, which holds the centred and scaled columns, and the term that is the `owner` of each. A `PolishedFit`
holds coefficients x, their loss and their residual u.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.arrays import Mask
from brexbench.selection.terms import fits, linearisation, perturbations
from brexbench.selection.terms.bounds import duals, independence, rank_curves
from brexbench.selection.terms.bounds.absorbed import AbsorbedTable
from brexbench.selection.terms.bounds.bases import Bases, Basis
from brexbench.selection.terms.bounds.ranks import Ranks
from brexbench.selection.terms.bounds.table import MAX_COLUMNS, ColumnTable
from brexbench.selection.terms.perturbations import Knapsack, Perturbations

# A damping of d multiplies a row's weight by 2^(−d/4). The proof format reserves the two largest values of d.
FROZEN = 254  # The row's dual variable does not move.
LEFT_OUT = 255  # The row does not count at all.


class NodeBoundSettings(NamedTuple):
    """Tuning settings of a node's bound."""

    # The fit ends once a Newton step predicts a smaller decrease than this, since the bound takes one more step.
    rough_tolerance: float = 0.3
    # Rows are left out while their slopes add up to less than this, which is about what the bound then loses.
    negligible_slope: float = 1e-8
    # The weight of a left-out row in the mean of its level, which must exist even if all of its rows are left out.
    left_out_weight: float = 1e-100
    # A dual variable is frozen if it is this near to the edge of its domain, as a share of the row's weight.
    frozen_distance: float = 1e-11
    # A column on a bound of its box is held there if its cosine with the residual is above this.
    held_cosine: float = 1e-7
    # A dual variable may move by this share of its distance to the edge of its domain.
    max_usage: float = 0.95
    # If it would move by up to this share, shortening the perturbations is cheaper than a new factorisation.
    shorten_below: float = 1.15
    # Beyond that, its row is damped so that it moves by about this share.
    damped_usage: float = 0.7
    # Rows are damped at most this many times, since each time costs a factorisation.
    max_dampings: int = 2
    # Perturbations are given up if their rounding errors cost more than this share of the multiplier of the rank.
    max_rounding_loss: float = 0.3
    # Least squares works from the Gram matrix alone if the least singular value of the columns is at least this.
    min_sigma_for_gram: float = 1e-4


SETTINGS = NodeBoundSettings()


class ExpansionPoint(NamedTuple):
    """The point at which a node's bound is expanded.

    Attributes:
        basis, x: independent columns, and their coefficients.
        held, held_x: the columns that are held at a bound of their box, and their coefficients.
        damping: each row's damping, or None if the bound came from the Gram matrix.
    """

    basis: Basis
    x: Floats
    held: Ints
    held_x: Floats
    damping: NDArray[np.uint8] | None


class NodeBound(NamedTuple):
    """A bound on the loss of a node's models, with the choices from which the checker can recompute it.

    Attributes:
        full: a bound that holds for every model of the node.
        linear: a bound that rises with each term that a model leaves out.
        exclusion: for each term, the extent to which the relaxation leaves it out, from 0 to 1.
        owner: the term of each column that the basis's dependencies refer to.
    """

    origin: ExpansionPoint
    perturbations: Perturbations
    linearisation: linearisation.Linearisation | None
    full: float
    linear: rank_curves.Linear
    exclusion: Floats
    owner: Ints


def compute(bases: Bases, order: Ints, ranks: Ranks, start: Floats | None, knapsack: Knapsack) -> NodeBound | None:
    """Bound the loss in the node whose forced and free columns are `order`. Return None if no bound is found."""
    table = bases.table
    basis = ranks.basis
    plain = table.loss.quadratic and not (table.ridged or table.boxed or table.levels)
    if (
        plain
        and basis.complete
        and ranks.sigma >= SETTINGS.min_sigma_for_gram
        and table.has_cached_gram(basis.columns)
        and not ranks.spanned
    ):
        found = _from_gram(table, basis, ranks.sigma, knapsack)
        if found:
            return found
    return from_rows(bases, order, basis, start, knapsack)


def _from_gram(table: ColumnTable, basis: Basis, sigma: float, knapsack: Knapsack) -> NodeBound | None:
    """Bound a least-squares loss from the Gram matrix, with no pass over the rows."""
    columns = basis.columns
    H = table.gram(columns)
    R = lapack.dpotrf(H)[0]
    x = fits.solve(R, table.with_response(columns))
    dual = duals.from_gram(table, columns, x, H, sigma)
    perturbed = perturbations.choose(table, basis, R, x, knapsack)
    bound = duals.quadratic(
        table, dual, None, perturbed.vectors, fits.solve(R, np.vstack([-dual.correlations, perturbed.vectors]))
    )
    if bound is None or bound.rounding_loss > SETTINGS.max_rounding_loss * perturbed.multiplier:
        return None
    return _linearised(table, ExpansionPoint(basis, x, columns[:0], x[:0], None), perturbed, bound, knapsack)


def from_rows(bases: Bases, order: Ints, basis: Basis, start: Floats | None, knapsack: Knapsack) -> NodeBound | None:
    """Fit the columns `order`, whose basis is `basis`, and bound the loss at that fit.

    If a rough fit gives no bound, the fit is finished. If that gives none either, the perturbations are given up.
    """
    table = bases.table
    if table.ridged or table.boxed:
        basis = Basis(order)
    if order.size > MAX_COLUMNS or not basis.complete:
        return None
    is_perturbing = knapsack.ranks.any()
    rough = is_perturbing and not (table.loss.quadratic or table.boxed)
    fitted = fits.fit(table, basis.columns, start, SETTINGS.rough_tolerance if rough else fits.SETTINGS.tolerance)
    found = _bound_at(bases, order, basis, fitted, knapsack)
    if found is None and rough:
        fitted = fits.descend(table, fitted)
        found = _bound_at(bases, order, basis, fitted, knapsack)
    if found is None and is_perturbing:
        found = _bound_at(bases, order, basis, fitted, knapsack._replace(multiplier=0.0, capacity=order.size))
    return found


def _counted_rows(table: ColumnTable, fitted: fits.PolishedFit) -> Mask:
    """Return the mask of the rows that are not separated, as far as this fit can tell."""
    lowest, highest = table.loss.dual_domain()
    slopes = np.where((lowest == 0) | (highest == 0), np.abs(fitted.u), np.inf)
    small = np.sort(slopes[slopes < SETTINGS.negligible_slope])
    return slopes > small[np.cumsum(small) < SETTINGS.negligible_slope].max(initial=-1.0)


def _held_columns(table: ColumnTable, fitted: fits.PolishedFit) -> Mask:
    """Return the mask of the columns that the fit pushes against a bound of their box."""
    if not table.boxed:
        return np.zeros(fitted.x.size, bool)
    correlations = fitted.values @ fitted.u - table.ridge[fitted.columns] * fitted.x
    is_pushed = np.abs(correlations) > SETTINGS.held_cosine * np.linalg.norm(fitted.values, axis=1) * np.linalg.norm(
        fitted.u
    )
    return is_pushed & (
        fitted.x == np.where(correlations > 0, table.upper[fitted.columns], table.lower[fitted.columns])
    )


def _rebased(
    bases: Bases, order: Ints, fitted: fits.PolishedFit, held: Mask, counted: Mask
) -> tuple[Basis, Floats, Floats]:
    """Find a basis of the columns that are not held, on the rows that count.

    Returns:
        The basis, the values of its columns, and the coefficients on it that give the same predictions as `fitted`.
    """
    table = bases.table
    order = order[~np.isin(order, fitted.columns[held])]
    ridged = table.ridge[order] > 0
    basis = bases.of(order[~ridged], None if counted.all() else counted)
    basis = basis._replace(columns=np.concatenate([basis.columns, order[ridged]]))
    values = table.columns(basis.columns)
    known = dict(zip(fitted.columns.tolist(), fitted.x.tolist(), strict=True))
    x = np.array([known.get(j, 0.0) for j in basis.columns.tolist()])
    if basis.complete and x.size and not np.array_equal(np.sort(basis.columns), np.sort(fitted.columns[~held])):
        weights = fits.newton_weights(table, fitted.z, fitted.u, fitted.curvature) * counted
        R = fits.factor(table, basis.columns, values, weights)
        z = fitted.x[~held] @ fitted.values[~held]
        for _ in range(2):
            x += fits.solve(R, values @ (weights * table.demeaned(z - x @ values, weights)))
    return basis, values, x


def _bound_at(
    bases: Bases, order: Ints, basis: Basis, fitted: fits.PolishedFit, knapsack: Knapsack
) -> NodeBound | None:
    """Bound the loss at a given fit. Return None if no bound can be proved there."""
    table = bases.table
    values = fitted.values
    x = fitted.x
    counted = _counted_rows(table, fitted)
    held = _held_columns(table, fitted)
    if not counted.any():
        return None
    if (repivoted := table.with_pivots_in(counted)) is not table:
        table = repivoted
        bases = Bases(repivoted)
    if table.ridged or table.boxed or not counted.all():
        basis, values, x = _rebased(bases, order, fitted, held, counted)
    if not (basis.complete and table.may_use(basis.columns)):
        return None
    effects = None
    if table.levels:  # Choose the fixed effects that reproduce the fit's predictions in the rows that count.
        residual = fitted.z - x @ values - fitted.x[held] @ table.columns(fitted.columns[held])
        effects = table.levels.means(residual, counted.astype(float) + SETTINGS.left_out_weight)[table.levels.of_row]
    rows = duals.rows_at(table, values, x, fitted.columns[held], fitted.x[held], counted, effects)
    damping, weights, H, perturbed, steps = _damped(table, basis, x, rows, knapsack)
    rows = rows._replace(weights=weights)
    sigma = independence.least_singular(table, H, lambda: values, weights, table.ridge[basis.columns])
    dual = duals.from_rows(table, basis.columns, x, rows, H, sigma)
    if isinstance(table, AbsorbedTable):
        bound = duals.with_levels(table, dual, rows, perturbed.vectors, steps)
    else:
        bound = duals.quadratic(table, dual, rows, perturbed.vectors, steps)
    if bound is None:
        return None
    if perturbed.terms.size and bound.rounding_loss > SETTINGS.max_rounding_loss * perturbed.multiplier:
        return None
    row_damping = np.where(counted, damping, LEFT_OUT).astype(np.uint8)
    return _linearised(table, ExpansionPoint(basis, x, rows.held, rows.held_x, row_damping), perturbed, bound, knapsack)


def _damped(
    table: ColumnTable, basis: Basis, x: Floats, rows: duals.RowState, knapsack: Knapsack
) -> tuple[Ints, Floats, Floats, Perturbations, Floats]:
    """Choose the perturbations, and damp the rows until no combination of them takes the dual point out of its domain.

    Returns:
        Each row's damping, the rows' weights W, the matrix H = AᵀWA + diag(ridge), the perturbations, and the steps:
        first Newton's step, and then H⁻¹ times each perturbation.
    """
    columns = basis.columns
    values = rows.values
    assert isinstance(values, np.ndarray)
    lowest, highest = table.loss.dual_domain()
    distance_to_edge = np.minimum(rows.u - lowest, highest - rows.u)
    moving = (rows.weights > 0) & (distance_to_edge > SETTINGS.frozen_distance * table.loss.weights)
    below = np.where(moving, rows.u - lowest, 1.0)
    above = np.where(moving, highest - rows.u, 1.0)
    damping = np.where(moving, 0, FROZEN)
    for attempt in range(SETTINGS.max_dampings + 1):
        weights = np.where(damping < FROZEN, rows.weights * np.exp2(-damping / 4), 0.0)
        centred = table.demeaned(values, weights)
        correlations = centred @ rows.u - table.ridge[columns] * x
        H = table.gram(columns) if table.loss.quadratic else table.product(values, weights)
        H.flat[:: columns.size + 1] += table.ridge[columns]
        R = fits.factor(table, columns, values, weights, H)
        if not attempt:
            perturbed = perturbations.choose(table, basis, R, x, knapsack)
        steps = fits.solve(R, np.vstack([-correlations, perturbed.vectors]))
        if table.loss.quadratic:
            break
        down, up = duals.ranges((steps @ centred) * weights)
        usage = np.maximum(down / below, up / above)
        tolerated = SETTINGS.shorten_below if perturbed.terms.size else SETTINGS.max_usage
        if attempt == SETTINGS.max_dampings or not usage.max() > tolerated:
            share = SETTINGS.max_usage / max(usage.max(), SETTINGS.max_usage)
            perturbed = perturbed._replace(vectors=share * perturbed.vectors)
            steps[1:] *= share
            break
        more = np.ceil(4 * np.log2(np.maximum(usage / SETTINGS.damped_usage, 1.0)))
        damping = np.minimum(damping + more, FROZEN).astype(np.int64)
    return damping, weights, H, perturbed, steps


def _linearised(
    table: ColumnTable, origin: ExpansionPoint, perturbed: Perturbations, bound: duals.Quadratic, knapsack: Knapsack
) -> NodeBound:
    """Linearise the quadratic bound. If that fails, only its constant is used."""
    increases = np.zeros(knapsack.ranks.size)
    exclusion = np.ones(knapsack.ranks.size)
    chosen = linearisation.choose(bound, perturbed.multiplier * knapsack.ranks[perturbed.terms].astype(float))
    linear = chosen and rank_curves.linear(bound, chosen.diagonal, chosen.point)
    if not (chosen and linear):
        return NodeBound(
            origin,
            perturbed,
            None,
            bound.constant,
            rank_curves.Linear(bound.constant, increases),
            exclusion,
            table.owner,
        )
    increases[perturbed.terms] = linear.increases
    exclusion[perturbed.terms] = chosen.exclusion
    return NodeBound(
        origin, perturbed, chosen, bound.constant, rank_curves.Linear(linear.base, increases), exclusion, table.owner
    )

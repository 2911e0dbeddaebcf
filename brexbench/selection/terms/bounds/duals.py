"""A lower bound on the loss of every model in a node, as a quadratic in which terms it leaves out.

The dual point of the node's full fit is moved by one step for each term that is left out.
docs/theory/terms.md derives it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.accurate import gamma
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.terms.bounds.absorbed import AbsorbedTable
from brexbench.selection.terms.bounds.levels import Arrowhead, WithIndicators, beside_levels
from brexbench.selection.terms.bounds.table import ColumnTable

# Each side of a row's range is at least this share of the other, so that rounding does not decide its curvature.
_MIN_SIDE_SHARE = 0.05


class DualPoint(NamedTuple):
    """Any point x on a basis's columns, with a dual point u, and weights W ≥ 0 by which the rows share a step.

    Attributes:
        value: at most −F*(−u) − ⟨u, Ax⟩ + the ridge term, which is F + ridge at x where u = −∇F.
        correlations, doubt: Aᵀu − ridge·x, and a bound on the error of each entry.
        H: AᵀWA + diag(ridge).
        sigma: at most the least singular value of the columns in that metric, once they are scaled to length 1.
    """

    columns: Ints
    x: Floats
    value: float
    correlations: Floats
    error_bound: Floats
    H: Floats | Arrowhead
    sigma: float


class RowState(NamedTuple):
    """An anchor's rows, which least squares can do without.

    Attributes:
        values: the basis's columns; a `Stack` once levels are added.
        z, slip: Ax as computed, and a bound on the length of its error.
        u, weights: 0 in the rows that are left out.
        terms: each row's share of −F*(−u), and `error` a bound on their errors' sum.
        held, held_x: the columns that the basis leaves out because they are on a bound, and where they are.
    """

    values: Any
    z: Floats
    z_error_norm: float
    u: Floats
    curvature: Floats
    weights: Floats
    terms: Floats
    error: float
    held: Ints
    held_x: Floats


class Quadratic(NamedTuple):
    """The loss is at least constant + linear·s − sᵀQs/2, for any s in [0, 1] that is 0 for the model's terms."""

    constant: float
    linear: Floats
    Q: Floats
    rounding_loss: float  # what was taken off the constant for rounding


def from_gram(table: ColumnTable, columns: Ints, x: Floats, H: Floats, sigma: float) -> DualPoint:
    """For least squares, with u the residual at x. No pass over the rows is needed, but the sums cancel."""
    gram = table.bordered_gram()
    products = table.with_response(columns)
    lengths = np.sqrt(H.diagonal())
    correlations = products - H @ x
    size = math.sqrt(gram[-1, -1]) + lengths @ np.abs(x)
    error = gamma(table.n_rows + 2 * x.size) * size
    value = (gram[-1, -1] - x @ (products + correlations)) / 2 - error * size
    return DualPoint(columns, x, value, correlations, error * lengths, H, sigma)


def rows_at(
    table: ColumnTable, values: Floats, x: Floats, held: Ints, held_x: Floats, counted: Floats, effects: Floats | None
) -> RowState:
    """The rows at x, where those not `counted` are left out. W is the curvature, and the caller may lower it.

    `effects` has, for each row, the coefficient of its absorbed level.
    """
    loss = table.loss
    outside = table.columns(held)
    z = x @ values + held_x @ outside
    size = np.abs(x) @ _lengths(table, values) + np.abs(held_x) @ _lengths(table, outside)
    size += math.sqrt(loss.weights @ loss.y**2) * loss.quadratic  # which was rounded when it was centred
    if effects is not None:
        z += effects
        size += math.sqrt(loss.weights @ effects**2)
    u, curvature, terms = np.empty((3, table.n_rows))
    losses.evaluate(loss.rows, z, u, curvature)
    inside = loss.into_domain(u) * counted
    moving = (inside == u) & (counted > 0) & ((z >= 0) | (not loss.nonnegative))
    error = losses.conjugate_terms(loss.rows, inside, terms)
    z_error_norm = gamma(x.size + held.size + (effects is not None)) * float(size)
    return RowState(values, z, z_error_norm, inside, curvature, curvature * moving, terms, error, held, held_x)


def from_rows(table: ColumnTable, columns: Ints, x: Floats, rows: RowState, H: Floats, sigma: float) -> DualPoint:
    ridge = table.ridge[columns]
    products = rows.u * rows.z
    penalty = (ridge @ x**2 + table.ridge[rows.held] @ rows.held_x**2) / 2
    value = math.fsum((rows.terms - products).tolist()) + penalty - rows.error
    value -= gamma(0) * (np.abs(rows.terms).sum() + np.abs(products).sum()) + gamma(table.design.size) * penalty
    error_bound = gamma(table.n_rows) * (np.abs(rows.values) @ np.abs(rows.u) + ridge * np.abs(x))
    return DualPoint(columns, x, float(value), rows.values @ rows.u - ridge * x, error_bound, H, sigma)


def with_levels(
    table: AbsorbedTable, dual: DualPoint, rows: RowState, perturbations: Floats, steps: Floats
) -> Quadratic | None:
    """`quadratic` on the basis and the indicators, which are never tilted. Steps keep each level's Σu at 0.

    A level whose rows have no weight and no u is 0 in every u(s), and needs no column.
    """
    assert isinstance(dual.H, np.ndarray)
    levels = table.levels
    totals = levels.sums(rows.weights)
    is_weighted = totals > 0
    if rows.u[~is_weighted[levels.of_row]].any():
        return None
    H = Arrowhead(dual.H, levels.sums(rows.values * rows.weights)[:, is_weighted], totals[is_weighted])
    sums = levels.sums(rows.u)[is_weighted]
    error_bound = gamma(table.n_rows) * levels.sums(np.abs(rows.u))[is_weighted]
    level_steps = -(steps @ H.B)
    level_steps[0] -= sums
    pivot_share = float((rows.weights[table.pivot_rows][is_weighted] / H.D).min(initial=1.0))
    dual = dual._replace(
        x=np.pad(dual.x, (0, sums.size)),  # only its products with the tilts are used
        correlations=np.append(dual.correlations, sums),
        error_bound=np.append(dual.error_bound, error_bound),
        H=H,
        sigma=H.least_singular(table.n_rows) or beside_levels(dual.sigma, pivot_share),
    )
    rows = rows._replace(values=WithIndicators(rows.values, levels, is_weighted))
    perturbations = np.pad(perturbations, ((0, 0), (0, sums.size)))
    return quadratic(table, dual, rows, perturbations, np.hstack([steps, level_steps / H.D]))


def _lengths(table: ColumnTable, values: Floats) -> Floats:
    return np.sqrt(np.einsum("jm,jm,m->j", values, values, table.loss.weights))


def quadratic(
    table: ColumnTable, dual: DualPoint, rows: RowState | None, perturbations: Floats, steps: Floats
) -> Quadratic | None:
    """The bound from any `tilts` t and `steps` p, or None if they prove nothing.

    Row g of `tilts` must be 0 on every column that a model without term g can use. The first step should have
    Hp = −correlations, and the one for each term Hp = t. The exact steps that do so are within `drift` of these.
    """
    if not dual.sigma > 0:
        return None
    lengths = np.sqrt(dual.H.diagonal())
    accuracy = gamma(table.n_rows + 2 * lengths.size)
    achieved = steps @ dual.H
    step_length = float((np.abs(steps) @ lengths).sum())
    residuals = (achieved - np.vstack([-dual.correlations, perturbations])) / lengths
    residual_norm = np.sqrt(np.einsum("gj,gj->g", residuals, residuals)).sum() + np.linalg.norm(
        dual.error_bound / lengths
    )
    step_error = 2 * (residual_norm + accuracy * step_length * math.sqrt(lengths.size)) / dual.sigma
    if rows is None:
        Q = achieved @ steps.T
        Q = (Q + Q.T) / 2
        rounding_loss = 2 * accuracy * step_length**2
        total_length = np.sqrt(np.abs(Q.diagonal()) + rounding_loss).sum()
    else:
        found = _on_rows(table, dual, rows, steps, step_error)
        if found is None:
            return None
        Q, step_error, rounding_loss = found
        total_length = np.sqrt(Q.diagonal()).sum()
    rounding_loss += step_error * (total_length + step_error) + accuracy * (
        total_length**2 + (np.abs(perturbations) @ np.abs(dual.x)).sum()
    )
    constant = dual.value - Q[0, 0] / 2 - rounding_loss
    constant -= gamma(0) * abs(constant)
    return (
        Quadratic(float(constant), perturbations @ dual.x - Q[0, 1:], Q[1:, 1:], rounding_loss)
        if math.isfinite(constant)
        else None
    )


def ranges(moves: Floats) -> tuple[Floats, Floats]:
    """How far the first move and any choice of the others can lower, and raise, each row."""
    rises = np.maximum(moves, 0.0).sum(axis=0)
    return np.maximum(rises - moves.sum(axis=0), 0.0) + gamma(len(moves)) * rises, rises


def _on_rows(
    table: ColumnTable, dual: DualPoint, rows: RowState, steps: Floats, step_error: float
) -> tuple[Floats, float, float] | None:
    """Q; the drift in its metric; and what else the bound loses. None if the dual point can leave the domain."""
    loss = table.loss
    u = rows.u
    W = rows.weights
    if not loss.convex_inverse_curvature:
        return None
    moves = (steps @ rows.values) * W
    row_error = step_error * np.sqrt(W)
    down, up = (side * (1 + gamma(len(moves))) + row_error for side in ranges(moves))
    lowest, highest = loss.dual_domain()
    if not ((down <= u - lowest).all() and (up <= highest - u).all()):
        return None
    widest = np.maximum(down, up)
    rounding_loss = rows.z_error_norm * math.sqrt((np.abs(u) + widest) ** 2 @ (1 / loss.weights))
    if loss.quadratic:
        inverse_curvature = 1 / loss.weights
    else:
        inverse_curvature = np.zeros(u.size)
        least = np.maximum(_MIN_SIDE_SHARE * widest, gamma(0) * np.abs(u)) * (W > 0)
        terms = np.empty(u.size)
        for side, sign in ((down, -1.0), (up, 1.0)):
            end = np.clip(u + sign * (np.maximum(side, least) + gamma(0) * np.abs(u) * (W > 0)), lowest, highest)
            rounding_loss += rows.error + losses.conjugate_terms(loss.rows, end, terms)
            move = end - u
            gap = rows.terms + rows.z * move - terms
            rounding_loss += gamma(0) * (np.abs(rows.terms) + np.abs(rows.z * move) + np.abs(terms)).sum()
            inverse_curvature = np.maximum(
                inverse_curvature, np.divide(2 * gap, move**2, out=np.zeros(u.size), where=move != 0)
            )
        # The computed u is the exact derivative at a z that is off by this much.
        z_error = np.divide(np.abs(u), rows.curvature, out=np.zeros(u.size), where=W > 0)
        z_error += 1 + np.abs(rows.z) + np.abs(loss.offset) + loss.background
        rounding_loss += 8 * gamma(0) * (z_error @ widest)
    scaled = moves * np.sqrt(inverse_curvature)
    on_basis = steps[:, : dual.columns.size]  # levels have no ridge
    Q = scaled @ scaled.T + (on_basis * table.ridge[dual.columns]) @ on_basis.T
    if rows.held.size:
        rounding_loss += _held_decrease(table, rows, moves, step_error)
    return (
        (Q, step_error * math.sqrt(max((inverse_curvature * W).max(), 1.0)), rounding_loss)
        if math.isfinite(rounding_loss)
        else None
    )


def _held_decrease(table: ColumnTable, rows: RowState, moves: Floats, step_error: float) -> float:
    """The most that the held columns can gain by moving within their boxes."""
    values = table.columns(rows.held)
    x = rows.held_x
    ridge = table.ridge[rows.held] * x
    correlations = values @ rows.u - ridge
    down, up = ranges(moves @ values.T)
    size = np.abs(values) @ (np.abs(rows.u) + np.abs(moves).sum(axis=0)) + np.abs(ridge)
    error_bound = gamma(table.n_rows + len(moves)) * size + step_error * np.sqrt(values**2 @ rows.weights)
    increases = np.zeros(x.size)
    for slope, slack in (
        (correlations + up, table.upper[rows.held] - x),
        (down - correlations, x - table.lower[rows.held]),
    ):
        increases = np.maximum(increases, (slope + error_bound) * np.where(slope + error_bound > 0, slack, 0.0))
    return float(increases.sum()) * (1 + gamma(x.size))

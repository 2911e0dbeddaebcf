"""A lower bound on the loss of every model in a node, as a quadratic function of which terms the model leaves out.

By Fenchel duality, a dual point u that is orthogonal to a model's columns bounds that model's loss. We start from the
dual point of the fit of all the node's columns. For each term that the model leaves out, u moves by one step, which
changes its correlations only with that term's columns. That change is the term's *perturbation*. docs/theory/terms.md
derives the bound, and its allowances for rounding error. `gamma(n)` bounds the relative rounding error of a sum of n
products.

This is part of the branch-and-bound over terms, which `select` uses. A *term* is a set of columns that enter a model
together, such as the dummies of a factor. The *table* is a `ColumnTable`, which holds the centred and scaled columns,
and the term that is the `owner` of each. A factor with many levels is *wide*, and is *absorbed* as fixed effects, so
that its dummies are never factorised. F is the loss, as a function of Ax.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.accurate import gamma
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.arrays import Mask
from brexbench.selection.terms.bounds.absorbed import AbsorbedTable
from brexbench.selection.terms.bounds.levels import Arrowhead, WithIndicators, beside_levels
from brexbench.selection.terms.bounds.table import ColumnTable

# A row's range extends to each side by at least this share of the other, lest rounding decide its curvature.
_MIN_SIDE_SHARE = 0.05


class DualPoint(NamedTuple):
    """The dual point u from which the bound starts, with the primal point x that it came from. Neither need be optimal.

    Attributes:
        columns, x: the columns A of a basis, and their coefficients.
        value: a lower bound on −F*(−u) − ⟨u, Ax⟩ + the ridge term. If u = −∇F(Ax), that is the loss at x.
        correlations, error_bound: Aᵀu − ridge·x, and a bound on the rounding error of each entry.
        H: AᵀWA + diag(ridge), where the weights W ≥ 0 say how a step of u is shared among the rows.
        sigma: a lower bound on the least singular value of the weighted columns, once they are scaled to length 1.
    """

    columns: Ints
    x: Floats
    value: float
    correlations: Floats
    error_bound: Floats
    H: Floats | Arrowhead
    sigma: float


class RowState(NamedTuple):
    """The quantities of a dual point that have an entry for each row. The Gram form of least squares needs none of
    them.

    Attributes:
        values: the basis's columns, followed by the indicators of any absorbed factor once those have been added.
        z, z_error_norm: Ax as computed, and a bound on the norm of its rounding error.
        u, weights: the dual point and the weights W. Both are 0 in the rows that are left out.
        terms, error: each row's part of −F*(−u), and a bound on the sum of their rounding errors.
        held, held_x: the columns that are held at a bound of their box, outside the basis, and their coefficients.
    """

    values: Floats | WithIndicators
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
    """The bound loss ≥ constant + linear·s − sᵀQs/2, for any s in [0, 1] that is 0 for the model's terms."""

    constant: float
    linear: Floats
    Q: Floats
    rounding_loss: float  # what was subtracted from the constant to allow for rounding error


def from_gram(table: ColumnTable, columns: Ints, x: Floats, H: Floats, sigma: float) -> DualPoint:
    """Return the dual point of least squares, which is the residual at x, from the Gram matrix.

    This needs no pass over the rows, but its sums cancel, so its rounding error is larger.
    """
    gram = table.bordered_gram()
    products = table.with_response(columns)
    lengths = np.sqrt(H.diagonal())
    correlations = products - H @ x
    size = math.sqrt(gram[-1, -1]) + lengths @ np.abs(x)
    error = gamma(table.n_rows + 2 * x.size) * size
    value = (gram[-1, -1] - x @ (products + correlations)) / 2 - error * size
    return DualPoint(columns, x, value, correlations, error * lengths, H, sigma)


def rows_at(
    table: ColumnTable, values: Floats, x: Floats, held: Ints, held_x: Floats, counted: Mask, effects: Floats | None
) -> RowState:
    """Evaluate the rows at x, leaving out those that are not `counted`.

    The weights W are set to the curvature, and the caller may lower them. `effects` has, for each row, the fixed effect
    of its level of an absorbed factor.
    """
    loss = table.loss
    outside = table.columns(held)
    z = x @ values + held_x @ outside
    size = np.abs(x) @ _lengths(table, values) + np.abs(held_x) @ _lengths(table, outside)
    if loss.quadratic:
        size += math.sqrt(loss.weights @ loss.y**2)  # y was rounded when it was centred.
    if effects is not None:
        z += effects
        size += math.sqrt(loss.weights @ effects**2)
    u, curvature, terms = np.empty((3, table.n_rows))
    losses.evaluate(loss.kernel_data, z, u, curvature)
    inside = loss.into_domain(u) * counted
    moving = (inside == u) & counted & ((z >= 0) | (not loss.nonnegative))
    error = losses.conjugate_terms(loss.kernel_data, inside, terms)
    z_error_norm = gamma(x.size + held.size + (0 if effects is None else 1)) * float(size)
    return RowState(values, z, z_error_norm, inside, curvature, curvature * moving, terms, error, held, held_x)


def from_rows(table: ColumnTable, columns: Ints, x: Floats, rows: RowState, H: Floats, sigma: float) -> DualPoint:
    """Return the dual point of any loss from its rows."""
    assert isinstance(rows.values, np.ndarray)
    ridge = table.ridge[columns]
    products = rows.u * rows.z
    penalty = (ridge @ x**2 + table.ridge[rows.held] @ rows.held_x**2) / 2
    value = math.fsum((rows.terms - products).tolist()) + penalty - rows.error
    value -= gamma(0) * (np.abs(rows.terms).sum() + np.abs(products).sum()) + gamma(table.design.n_columns) * penalty
    error_bound = gamma(table.n_rows) * (np.abs(rows.values) @ np.abs(rows.u) + ridge * np.abs(x))
    return DualPoint(columns, x, float(value), rows.values @ rows.u - ridge * x, error_bound, H, sigma)


def with_levels(
    table: AbsorbedTable, dual: DualPoint, rows: RowState, perturbations: Floats, steps: Floats
) -> Quadratic | None:
    """Compute `quadratic` for a table with an absorbed factor, whose indicators join the basis unperturbed.

    The steps keep the sum of u over each level at 0. A level whose rows have no weight and no dual value stays at 0,
    and needs no indicator.
    """
    assert isinstance(dual.H, np.ndarray) and isinstance(rows.values, np.ndarray)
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
        x=np.pad(dual.x, (0, sums.size)),  # Only its products with the perturbations are used.
        correlations=np.append(dual.correlations, sums),
        error_bound=np.append(dual.error_bound, error_bound),
        H=H,
        sigma=H.least_singular(table.n_rows) or beside_levels(dual.sigma, pivot_share),
    )
    rows = rows._replace(values=WithIndicators(rows.values, levels, is_weighted))
    perturbations = np.pad(perturbations, ((0, 0), (0, sums.size)))
    return quadratic(table, dual, rows, perturbations, np.hstack([steps, level_steps / H.D]))


def _lengths(table: ColumnTable, values: Floats) -> Floats:
    """Return the weighted norm of each column."""
    return np.sqrt(np.einsum("jm,jm,m->j", values, values, table.loss.weights))


def quadratic(
    table: ColumnTable, dual: DualPoint, rows: RowState | None, perturbations: Floats, steps: Floats
) -> Quadratic | None:
    """Return the bound for any perturbations t and steps p, or None if they prove nothing.

    Row g of `perturbations` must be 0 on every column that a model without term g can use. The first step should solve
    Hp = −correlations, and each further one Hp = t. They need not do so exactly: the bound allows for their distance
    from the exact solutions, which is at most `step_error`.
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
    """Return how far the first move, with any combination of the others, can lower and can raise each entry."""
    rises = np.maximum(moves, 0.0).sum(axis=0)
    return np.maximum(rises - moves.sum(axis=0), 0.0) + gamma(len(moves)) * rises, rises


def _on_rows(
    table: ColumnTable, dual: DualPoint, rows: RowState, steps: Floats, step_error: float
) -> tuple[Floats, float, float] | None:
    """Compute the matrix Q from the rows. Return None if the dual point could leave its domain.

    Returns:
        Q, the error of the steps in the norm of Q, and what else must be subtracted from the bound.
    """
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
        inverse_curvature, rounding_loss = _inverse_curvature(loss, rows, down, up, rounding_loss)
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


def _inverse_curvature(
    loss: losses.Loss, rows: RowState, down: Floats, up: Floats, rounding_loss: float
) -> tuple[Floats, float]:
    """Bound the curvature of each row's conjugate, while its dual variable falls by `down` or rises by `up` at most.

    That curvature is 1/f″, which is convex in the dual variable, so the two ends of the range decide the bound.

    Returns:
        The bound for each row, and `rounding_loss` with the rounding errors of this computation added.
    """
    u = rows.u
    W = rows.weights
    lowest, highest = loss.dual_domain()
    widest = np.maximum(down, up)
    inverse_curvature = np.zeros(u.size)
    least = np.maximum(_MIN_SIDE_SHARE * widest, gamma(0) * np.abs(u)) * (W > 0)
    terms = np.empty(u.size)
    for side, sign in ((down, -1.0), (up, 1.0)):
        end = np.clip(u + sign * (np.maximum(side, least) + gamma(0) * np.abs(u) * (W > 0)), lowest, highest)
        rounding_loss += rows.error + losses.conjugate_terms(loss.kernel_data, end, terms)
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
    return inverse_curvature, rounding_loss


def _held_decrease(table: ColumnTable, rows: RowState, moves: Floats, step_error: float) -> float:
    """Bound the decrease in the loss that the held columns could achieve by moving within their boxes."""
    values = table.columns(rows.held)
    x = rows.held_x
    ridge = table.ridge[rows.held] * x
    correlations = values @ rows.u - ridge
    down, up = ranges(moves @ values.T)
    size = np.abs(values) @ (np.abs(rows.u) + np.abs(moves).sum(axis=0)) + np.abs(ridge)
    error_bound = gamma(table.n_rows + len(moves)) * size + step_error * np.sqrt(values**2 @ rows.weights)
    decreases = np.zeros(x.size)
    for slope, slack in (
        (correlations + up, table.upper[rows.held] - x),
        (down - correlations, x - table.lower[rows.held]),
    ):
        decreases = np.maximum(decreases, (slope + error_bound) * np.where(slope + error_bound > 0, slack, 0.0))
    return float(decreases.sum()) * (1 + gamma(x.size))

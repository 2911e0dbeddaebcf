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
from brexbench.selection.terms.bounds.levels import Arrow, Stack, beside_levels
from brexbench.selection.terms.bounds.table import Table

# Each side of a row's range is at least this share of the other, so that rounding does not decide its curvature.
_EVEN = 0.05


class Anchor(NamedTuple):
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
    doubt: Floats
    H: Floats | Arrow
    sigma: float


class Rows(NamedTuple):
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
    slip: float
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
    lost: float  # what was taken off the constant for rounding


def from_gram(table: Table, columns: Ints, x: Floats, H: Floats, sigma: float) -> Anchor:
    """For least squares, with u the residual at x. No pass over the rows is needed, but the sums cancel."""
    gram = table.bordered()
    products = table.with_response(columns)
    lengths = np.sqrt(H.diagonal())
    correlations = products - H @ x
    size = math.sqrt(gram[-1, -1]) + lengths @ np.abs(x)
    error = gamma(table.rows + 2 * x.size) * size
    value = (gram[-1, -1] - x @ (products + correlations)) / 2 - error * size
    return Anchor(columns, x, value, correlations, error * lengths, H, sigma)


def rows_at(
    table: Table, values: Floats, x: Floats, held: Ints, held_x: Floats, counted: Floats, effects: Floats | None
) -> Rows:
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
    u, curvature, terms = np.empty((3, table.rows))
    losses.evaluate(loss.rows, z, u, curvature)
    inside = loss.into_domain(u) * counted
    moving = (inside == u) & (counted > 0) & ((z >= 0) | (not loss.nonnegative))
    error = losses.conjugate_terms(loss.rows, inside, terms)
    slip = gamma(x.size + held.size + (effects is not None)) * float(size)
    return Rows(values, z, slip, inside, curvature, curvature * moving, terms, error, held, held_x)


def from_rows(table: Table, columns: Ints, x: Floats, rows: Rows, H: Floats, sigma: float) -> Anchor:
    ridge = table.ridge[columns]
    products = rows.u * rows.z
    penalty = (ridge @ x**2 + table.ridge[rows.held] @ rows.held_x**2) / 2
    value = math.fsum((rows.terms - products).tolist()) + penalty - rows.error
    value -= gamma(0) * (np.abs(rows.terms).sum() + np.abs(products).sum()) + gamma(table.design.size) * penalty
    doubt = gamma(table.rows) * (np.abs(rows.values) @ np.abs(rows.u) + ridge * np.abs(x))
    return Anchor(columns, x, float(value), rows.values @ rows.u - ridge * x, doubt, H, sigma)


def with_levels(table: AbsorbedTable, anchor: Anchor, rows: Rows, tilts: Floats, steps: Floats) -> Quadratic | None:
    """`quadratic` on the basis and the indicators, which are never tilted. Steps keep each level's Σu at 0.

    A level whose rows have no weight and no u is 0 in every u(s), and needs no column.
    """
    assert isinstance(anchor.H, np.ndarray)
    levels = table.levels
    totals = levels.sums(rows.weights)
    live = totals > 0
    if rows.u[~live[levels.of_row]].any():
        return None
    H = Arrow(anchor.H, levels.sums(rows.values * rows.weights)[:, live], totals[live])
    sums = levels.sums(rows.u)[live]
    doubt = gamma(table.rows) * levels.sums(np.abs(rows.u))[live]
    level_steps = -(steps @ H.B)
    level_steps[0] -= sums
    leading = float((rows.weights[table.leaders][live] / H.D).min(initial=1.0))
    anchor = anchor._replace(
        x=np.pad(anchor.x, (0, sums.size)),  # only its products with the tilts are used
        correlations=np.append(anchor.correlations, sums),
        doubt=np.append(anchor.doubt, doubt),
        H=H,
        sigma=H.least_singular(table.rows) or beside_levels(anchor.sigma, leading),
    )
    rows = rows._replace(values=Stack(rows.values, levels, live))
    tilts = np.pad(tilts, ((0, 0), (0, sums.size)))
    return quadratic(table, anchor, rows, tilts, np.hstack([steps, level_steps / H.D]))


def _lengths(table: Table, values: Floats) -> Floats:
    return np.sqrt(np.einsum("jm,jm,m->j", values, values, table.loss.weights))


def quadratic(table: Table, anchor: Anchor, rows: Rows | None, tilts: Floats, steps: Floats) -> Quadratic | None:
    """The bound from any `tilts` t and `steps` p, or None if they prove nothing.

    Row g of `tilts` must be 0 on every column that a model without term g can use. The first step should have
    Hp = −correlations, and the one for each term Hp = t. The exact steps that do so are within `drift` of these.
    """
    if not anchor.sigma > 0:
        return None
    lengths = np.sqrt(anchor.H.diagonal())
    accuracy = gamma(table.rows + 2 * lengths.size)
    pushes = steps @ anchor.H
    span = float((np.abs(steps) @ lengths).sum())
    misses = (pushes - np.vstack([-anchor.correlations, tilts])) / lengths
    missed = np.sqrt(np.einsum("gj,gj->g", misses, misses)).sum() + np.linalg.norm(anchor.doubt / lengths)
    drift = 2 * (missed + accuracy * span * math.sqrt(lengths.size)) / anchor.sigma
    if rows is None:
        Q = pushes @ steps.T
        Q = (Q + Q.T) / 2
        lost = 2 * accuracy * span**2
        reach = np.sqrt(np.abs(Q.diagonal()) + lost).sum()
    else:
        found = _on_rows(table, anchor, rows, steps, drift)
        if found is None:
            return None
        Q, drift, lost = found
        reach = np.sqrt(Q.diagonal()).sum()
    lost += drift * (reach + drift) + accuracy * (reach**2 + (np.abs(tilts) @ np.abs(anchor.x)).sum())
    constant = anchor.value - Q[0, 0] / 2 - lost
    constant -= gamma(0) * abs(constant)
    return Quadratic(float(constant), tilts @ anchor.x - Q[0, 1:], Q[1:, 1:], lost) if math.isfinite(constant) else None


def ranges(moves: Floats) -> tuple[Floats, Floats]:
    """How far the first move and any choice of the others can lower, and raise, each row."""
    rises = np.maximum(moves, 0.0).sum(axis=0)
    return np.maximum(rises - moves.sum(axis=0), 0.0) + gamma(len(moves)) * rises, rises


def _on_rows(
    table: Table, anchor: Anchor, rows: Rows, steps: Floats, drift: float
) -> tuple[Floats, float, float] | None:
    """Q; the drift in its metric; and what else the bound loses. None if the dual point can leave the domain."""
    loss = table.loss
    u = rows.u
    W = rows.weights
    if not loss.convex_inverse_curvature:
        return None
    moves = (steps @ rows.values) * W
    blur = drift * np.sqrt(W)
    down, up = (side * (1 + gamma(len(moves))) + blur for side in ranges(moves))
    lowest, highest = loss.dual_domain()
    if not ((down <= u - lowest).all() and (up <= highest - u).all()):
        return None
    widest = np.maximum(down, up)
    lost = rows.slip * math.sqrt((np.abs(u) + widest) ** 2 @ (1 / loss.weights))
    if loss.quadratic:
        compliance = 1 / loss.weights
    else:
        compliance = np.zeros(u.size)
        least = np.maximum(_EVEN * widest, gamma(0) * np.abs(u)) * (W > 0)
        terms = np.empty(u.size)
        for side, sign in ((down, -1.0), (up, 1.0)):
            end = np.clip(u + sign * (np.maximum(side, least) + gamma(0) * np.abs(u) * (W > 0)), lowest, highest)
            lost += rows.error + losses.conjugate_terms(loss.rows, end, terms)
            move = end - u
            gap = rows.terms + rows.z * move - terms
            lost += gamma(0) * (np.abs(rows.terms) + np.abs(rows.z * move) + np.abs(terms)).sum()
            compliance = np.maximum(compliance, np.divide(2 * gap, move**2, out=np.zeros(u.size), where=move != 0))
        # The computed u is the exact derivative at a z that is off by this much.
        z_error = np.divide(np.abs(u), rows.curvature, out=np.zeros(u.size), where=W > 0)
        z_error += 1 + np.abs(rows.z) + np.abs(loss.offset) + loss.background
        lost += 8 * gamma(0) * (z_error @ widest)
    scaled = moves * np.sqrt(compliance)
    on_basis = steps[:, : anchor.columns.size]  # levels have no ridge
    Q = scaled @ scaled.T + (on_basis * table.ridge[anchor.columns]) @ on_basis.T
    if rows.held.size:
        lost += _held(table, rows, moves, drift)
    return (Q, drift * math.sqrt(max((compliance * W).max(), 1.0)), lost) if math.isfinite(lost) else None


def _held(table: Table, rows: Rows, moves: Floats, drift: float) -> float:
    """The most that the held columns can gain by moving within their boxes."""
    values = table.columns(rows.held)
    x = rows.held_x
    ridge = table.ridge[rows.held] * x
    correlations = values @ rows.u - ridge
    down, up = ranges(moves @ values.T)
    size = np.abs(values) @ (np.abs(rows.u) + np.abs(moves).sum(axis=0)) + np.abs(ridge)
    doubt = gamma(table.rows + len(moves)) * size + drift * np.sqrt(values**2 @ rows.weights)
    gains = np.zeros(x.size)
    for slope, room in (
        (correlations + up, table.upper[rows.held] - x),
        (down - correlations, x - table.lower[rows.held]),
    ):
        gains = np.maximum(gains, (slope + doubt) * np.where(slope + doubt > 0, room, 0.0))
    return float(gains.sum()) * (1 + gamma(x.size))

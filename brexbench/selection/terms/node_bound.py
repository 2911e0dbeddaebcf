"""Gather what `bounds.duals` needs to bound the loss in a node: a basis, a point, the rows' weights, and tilts."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.terms import fits, linearisation, perturbations
from brexbench.selection.terms.bounds import duals, independence, rank_curves
from brexbench.selection.terms.bounds.absorbed import AbsorbedTable
from brexbench.selection.terms.bounds.bases import Bases, Basis
from brexbench.selection.terms.bounds.ranks import Ranks
from brexbench.selection.terms.bounds.table import MAX_COLUMNS, ColumnTable
from brexbench.selection.terms.perturbations import Knapsack, Perturbations

# Damping d lowers a row's weight by 2^(−d/4). The two largest values freeze a row, and leave it out.
FROZEN, LEFT_OUT = 254, 255
# A fit that only anchors a bound ends with a step that promised less than this, as the bound takes one more.
_ROUGH = 0.3
# Rows are left out while their slopes add up to less than this, which is about what the bound then loses.
_NEGLIGIBLE = 1e-8
# The weight of a row that is left out, in a mean that must exist even if all of its rows are.
_UNCOUNTED = 1e-100
# A dual point this near to the edge of its domain, as a share of the row's weight, stays where it is.
_CRAMPED = 1e-11
# A column on a bound is held there if its cosine with the residual is above this.
_PRESSED = 1e-7
# A row may use this share of its room. Up to the second share, shorter tilts are cheaper than a new factorisation.
_FULL, _SLIGHT = 0.95, 1.15
# Beyond that, rows are damped toward this share, at most so many times.
_EASED, _DAMPINGS = 0.7, 2
# Tilts are given up where their rounding errors cost more than this share of the price of a unit of rank.
_BLURRED = 0.3
# The Gram matrix alone serves for columns with at least this σ.
_SOUND = 1e-4


class ExpansionPoint(NamedTuple):
    """A point on a basis, with the columns that are held on a bound; and each row's damping, or None without rows."""

    basis: Basis
    x: Floats
    held: Ints
    held_x: Floats
    damping: Any


class NodeBound(NamedTuple):
    """A bound on the loss, and the choices from which a checker can redo it.

    Attributes:
        full: what holds for every model of the node.
        linear: what holds by the terms that a model leaves out, with a gain for every term.
        shares: by term, how far the relaxation leaves it out.
        owner: the term of each column that the basis's relations name.
    """

    origin: ExpansionPoint
    perturbations: Perturbations
    linearisation: linearisation.Linearisation | None
    full: float
    linear: rank_curves.Linear
    shares: Floats
    owner: Ints


def compute(bases: Bases, order: Ints, ranks: Ranks, start: Floats | None, knapsack: Knapsack) -> NodeBound | None:
    """For the node whose live columns are `order`. None if no bound on its loss was found."""
    table = bases.table
    basis = ranks.basis
    plain = table.loss.quadratic and not (table.ridged or table.boxed or table.levels)
    if (
        plain
        and basis.complete
        and ranks.sigma >= _SOUND
        and table.has_cached_gram(basis.columns)
        and not ranks.spanned
    ):
        found = _from_gram(table, basis, ranks.sigma, knapsack)
        if found:
            return found
    return from_rows(bases, order, basis, start, knapsack)


def _from_gram(table: ColumnTable, basis: Basis, sigma: float, knapsack: Knapsack) -> NodeBound | None:
    columns = basis.columns
    H = table.gram(columns)
    R = lapack.dpotrf(H)[0]
    x = fits.solve(R, table.with_response(columns))
    dual = duals.from_gram(table, columns, x, H, sigma)
    perturbed = perturbations.choose(table, basis, R, x, knapsack)
    bound = duals.quadratic(
        table, dual, None, perturbed.vectors, fits.solve(R, np.vstack([-dual.correlations, perturbed.vectors]))
    )
    if bound is None or bound.rounding_loss > _BLURRED * perturbed.multiplier:
        return None
    return _linearised(table, ExpansionPoint(basis, x, columns[:0], x[:0], None), perturbed, bound, knapsack)


def from_rows(bases: Bases, order: Ints, basis: Basis, start: Floats | None, knapsack: Knapsack) -> NodeBound | None:
    """`basis` is that of the columns in `order`, if it is complete."""
    table = bases.table
    if table.ridged or table.boxed:
        basis = Basis(order)
    if order.size > MAX_COLUMNS or not basis.complete:
        return None
    is_perturbing = knapsack.ranks.any()
    rough = is_perturbing and not (table.loss.quadratic or table.boxed)
    at = fits.fit(table, basis.columns, start, _ROUGH if rough else fits.TIGHT)
    found = _bound_at(bases, order, basis, at, knapsack)
    if found is None and rough:
        at = fits.descend(table, at)
        found = _bound_at(bases, order, basis, at, knapsack)
    if found is None and is_perturbing:
        found = _bound_at(bases, order, basis, at, knapsack._replace(multiplier=0.0, capacity=order.size))
    return found


def _counted_rows(table: ColumnTable, at: fits.Point) -> Any:
    """The rows that are not separated, as far as a fit can tell."""
    lowest, highest = table.loss.dual_domain()
    slopes = np.where((lowest == 0) | (highest == 0), np.abs(at.u), np.inf)
    small = np.sort(slopes[slopes < _NEGLIGIBLE])
    return slopes > small[np.cumsum(small) < _NEGLIGIBLE].max(initial=-1.0)


def _held_columns(table: ColumnTable, at: fits.Point) -> Any:
    if not table.boxed:
        return np.zeros(at.x.size, bool)
    correlations = at.values @ at.u - table.ridge[at.columns] * at.x
    is_pushed = np.abs(correlations) > _PRESSED * np.linalg.norm(at.values, axis=1) * np.linalg.norm(at.u)
    return is_pushed & (at.x == np.where(correlations > 0, table.upper[at.columns], table.lower[at.columns]))


def _rebased(bases: Bases, order: Ints, at: fits.Point, held: Any, counted: Any) -> tuple[Basis, Floats, Floats]:
    """A basis of the columns that are not held, on the rows that count; its values; and the same point on it."""
    table = bases.table
    order = order[~np.isin(order, at.columns[held])]
    ridged = table.ridge[order] > 0
    basis = bases.of(order[~ridged], None if counted.all() else counted)
    basis = basis._replace(columns=np.concatenate([basis.columns, order[ridged]]))
    values = table.columns(basis.columns)
    known = dict(zip(at.columns.tolist(), at.x.tolist(), strict=True))
    x = np.array([known.get(j, 0.0) for j in basis.columns.tolist()])
    if basis.complete and x.size and not np.array_equal(np.sort(basis.columns), np.sort(at.columns[~held])):
        weights = fits.newton_weights(table, at.z, at.u, at.curvature) * counted
        R = fits.factor(table, basis.columns, values, weights)
        z = at.x[~held] @ at.values[~held]
        for _ in range(2):
            x += fits.solve(R, values @ (weights * table.demeaned(z - x @ values, weights)))
    return basis, values, x


def _bound_at(bases: Bases, order: Ints, basis: Basis, at: fits.Point, knapsack: Knapsack) -> NodeBound | None:
    table = bases.table
    values = at.values
    x = at.x
    counted = _counted_rows(table, at)
    held = _held_columns(table, at)
    if not counted.any():
        return None
    if (led := table.with_pivots_in(counted)) is not table:
        table = led
        bases = Bases(led)
    if table.ridged or table.boxed or not counted.all():
        basis, values, x = _rebased(bases, order, at, held, counted)
    if not (basis.complete and table.may_use(basis.columns)):
        return None
    effects = None
    if table.levels:  # those that keep the fit's predictions in the rows that count
        residual = at.z - x @ values - at.x[held] @ table.columns(at.columns[held])
        effects = table.levels.means(residual, counted + _UNCOUNTED)[table.levels.of_row]
    rows = duals.rows_at(table, values, x, at.columns[held], at.x[held], counted, effects)
    damping, weights, H, perturbed, steps = _damped(table, basis, x, rows, knapsack)
    rows = rows._replace(weights=weights)
    sigma = independence.least_singular(table, H, lambda: values, weights, table.ridge[basis.columns])
    dual = duals.from_rows(table, basis.columns, x, rows, H, sigma)
    if isinstance(table, AbsorbedTable):
        bound = duals.with_levels(table, dual, rows, perturbed.vectors, steps)
    else:
        bound = duals.quadratic(table, dual, rows, perturbed.vectors, steps)
    if bound is None or (perturbed.terms.size and bound.rounding_loss > _BLURRED * perturbed.multiplier):
        return None
    marked = np.where(counted, damping, LEFT_OUT).astype(np.uint8)
    return _linearised(table, ExpansionPoint(basis, x, rows.held, rows.held_x, marked), perturbed, bound, knapsack)


def _damped(
    table: ColumnTable, basis: Basis, x: Floats, rows: duals.RowState, knapsack: Knapsack
) -> tuple[Ints, Floats, Floats, Perturbations, Floats]:
    """Damp the rows until no choice of steps takes u out of its domain. Return that, W, H, the tilts and the steps."""
    columns = basis.columns
    values = rows.values
    lowest, highest = table.loss.dual_domain()
    moving = (rows.weights > 0) & (np.minimum(rows.u - lowest, highest - rows.u) > _CRAMPED * table.loss.weights)
    below = np.where(moving, rows.u - lowest, 1.0)
    above = np.where(moving, highest - rows.u, 1.0)
    damping = np.where(moving, 0, FROZEN)
    for attempt in range(_DAMPINGS + 1):
        weights = rows.weights * np.exp2(-damping / 4) * (damping < FROZEN)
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
        if attempt == _DAMPINGS or not usage.max() > (_SLIGHT if perturbed.terms.size else _FULL):
            share = _FULL / max(usage.max(), _FULL)
            perturbed = perturbed._replace(vectors=share * perturbed.vectors)
            steps[1:] *= share
            break
        more = np.ceil(4 * np.log2(np.maximum(usage / _EASED, 1.0)))
        damping = np.minimum(damping + more, FROZEN).astype(np.int64)
    return damping, weights, H, perturbed, steps


def _linearised(
    table: ColumnTable, origin: ExpansionPoint, perturbed: Perturbations, bound: duals.Quadratic, knapsack: Knapsack
) -> NodeBound:
    increases = np.zeros(knapsack.ranks.size)
    shares = np.ones(knapsack.ranks.size)
    chosen = linearisation.choose(bound, perturbed.multiplier * knapsack.ranks[perturbed.terms].astype(float))
    linear = chosen and rank_curves.linear(bound, chosen.diagonal, chosen.point)
    if not (chosen and linear):
        return NodeBound(
            origin, perturbed, None, bound.constant, rank_curves.Linear(bound.constant, increases), shares, table.owner
        )
    increases[perturbed.terms] = linear.increases
    shares[perturbed.terms] = chosen.shares
    return NodeBound(
        origin, perturbed, chosen, bound.constant, rank_curves.Linear(linear.base, increases), shares, table.owner
    )

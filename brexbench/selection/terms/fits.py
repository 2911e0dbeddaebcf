"""Newton's method on some of a table's columns. Nothing here is a proof."""

import numpy as np
from scipy.linalg import lapack

from brexbench.core import losses
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import active_set
from brexbench.core.numerics.polish import Point
from brexbench.selection.terms import fixed_effects
from brexbench.selection.terms.bounds.table import ColumnTable, stacked

# A fit is finished when a step promises less than this. Separated rows, whose loss falls by e a step, need it small.
TIGHT = 1e-11
_STEPS = 80
_HALVINGS = 30
_DOUBLINGS = 4
# A step gains half of its promise on a quadratic, and 1 − 1/e of it on separated rows.
_ESCAPING = 0.6
# A Cholesky factor with a pivot below this, for unit columns, has too few digits left.
_LEAST_PIVOT = 1e-5
# Unit columns get the square of this as a ridge on the step, which keeps it finite where they are dependent.
_DAMPING = 1e-12
# Under separation they get this ridge, which is just enough for a Cholesky factor.
_SEPARATED = 1e-13
# Every row's curvature is at least this share of its weight, or separation would run away.
_LEAST_CURVATURE = 1e-15
# A row that is far on its wrong side has a slope and no curvature. It asks for a step in z of at most this.
_FARTHEST = 1e3
# Where a loss's own curvature misleads, a step takes at least this share of the expected one.
_EXPECTED = 1e-6


def point(table: ColumnTable, columns: Ints, values: Floats, x: Floats) -> Point:
    """Absorbed levels get their best effects, so Newton's method works on the loss with those profiled out."""
    z = x @ values
    if table.levels:
        z += fixed_effects.best(table.loss, table.levels, z)
    u, curvature = np.empty((2, table.n_rows))
    loss = losses.evaluate(table.loss.rows, z, u, curvature) + float(table.ridge[columns] @ x**2) / 2
    return Point(columns, values, x, z, loss, u, curvature)


def _cholesky(H: Floats, least_pivot: float) -> Floats | None:
    R, failed = lapack.dpotrf(H)
    return None if failed or not (R.diagonal() > least_pivot * np.sqrt(H.diagonal())).all() else R


def factor(table: ColumnTable, columns: Ints, values: Floats, weights: Floats, H: Floats | None = None) -> Floats:
    """An upper triangle R with RᵀR ≈ H = AᵀWA + diag(ridge), which is never singular. A is `within` any levels."""
    ridge = table.ridge[columns]
    if table.levels:
        values = table.demeaned(values, weights)
        H = table.product(values, weights)
    elif H is None:
        H = table.gram(columns) if weights is table.loss.weights else table.product(values, weights)
        H.flat[:: columns.size + 1] += ridge
    lengths = np.sqrt(H.diagonal())
    R = _cholesky(H, _LEAST_PIVOT)
    if R is None and not table.loss.quadratic and _cholesky(table.gram(columns), _LEAST_PIVOT) is not None:
        # The columns are sound, so the weak directions move only separated rows, where a rough step will do.
        R = _cholesky(H + np.diag(_SEPARATED * H.diagonal()), 0.0)
    if R is not None:
        return R
    extra = np.sqrt(ridge) + _DAMPING * np.where(lengths > 0, lengths, 1.0)
    return stacked(table.triangle(values, weights), np.diag(extra))


def solve(R: Floats, right: Floats) -> Floats:
    """H⁻¹ times a vector, or times each row of a matrix."""
    return lapack.dpotrs(R, right.T)[0].T if right.size else right


def newton_weights(table: ColumnTable, z: Floats, u: Floats, curvature: Floats) -> Floats:
    """The rows' weights in a Newton step."""
    loss = table.loss
    if loss.quadratic:
        return loss.weights
    expected = loss.expected_curvature(z)
    if expected is None:
        return np.maximum(curvature, _LEAST_CURVATURE * loss.weights + np.abs(u) / _FARTHEST)
    return np.maximum(curvature, _EXPECTED * expected)


def _target(table: ColumnTable, at: Point, R: Floats, correlations: Floats) -> Floats:
    """The minimiser of the quadratic model in the box."""
    if not table.boxed:
        return at.x + solve(R, correlations)
    right = lapack.dtrtrs(R, correlations, trans=1)[0]
    return active_set.least_squares(R, right, at.x, table.lower[at.columns], table.upper[at.columns], 100 * _DAMPING)


_empty = memoised(Design.empty)


def _starting_point(table: ColumnTable, columns: Ints, start: Floats | None) -> Point:
    """The best of the empty model and the point that comes nearest to the predictions of `start`."""
    design = table.design
    values = table.columns(columns)
    known = columns < design.size
    x = np.zeros((2, columns.size))
    x[0, known] = _empty(design)[columns[known]]
    cold = point(table, columns, values, x[0])
    if start is None or table.loss.quadratic:
        return cold
    x[1, known] = start[columns[known]]
    warm = point(table, columns, values, np.clip(x[1], table.lower[columns], table.upper[columns]))
    gone = np.setdiff1d(table.narrow[start[table.narrow] != 0], columns, assume_unique=True)
    if gone.size and columns.size and not (table.boxed or table.levels):
        dropped_part = start[gone] @ table.columns(gone)
        u, curvature = np.empty((2, table.n_rows))
        losses.evaluate(table.loss.rows, warm.z + dropped_part, u, curvature)
        weights = newton_weights(table, warm.z + dropped_part, u, curvature)
        correlations = values @ (u + weights * dropped_part) - table.ridge[columns] * warm.x
        moved = point(table, columns, values, warm.x + solve(factor(table, columns, values, weights), correlations))
        warm = moved if moved.loss < warm.loss else warm
    return warm if warm.loss < cold.loss else cold


def fit(table: ColumnTable, columns: Ints, start: Floats | None = None, tolerance: float = TIGHT) -> Point:
    """The least F + ridge in the box. `start` has an entry for each column of the design."""
    return descend(table, _starting_point(table, columns, start), tolerance)


def descend(table: ColumnTable, at: Point, tolerance: float = TIGHT) -> Point:
    """Take Newton steps, until one has promised less than `enough`: as a share of the loss, for least squares."""
    columns = at.columns
    values = at.values
    R = None
    for _ in range(_STEPS if columns.size else 0):
        if R is None or not table.loss.quadratic:
            R = factor(table, columns, values, newton_weights(table, at.z, at.u, at.curvature))
        correlations = values @ at.u - table.ridge[columns] * at.x
        target = _target(table, at, R, correlations)
        step = target - at.x
        predicted = correlations @ step
        last = predicted <= (tolerance * at.loss if table.loss.quadratic else tolerance * min(at.loss + 1e-5, 1.0))
        for halvings in range(1 if last else _HALVINGS):
            x = np.clip(target - (1 - 0.5**halvings) * step, table.lower[columns], table.upper[columns])
            trial = point(table, columns, values, x)
            if trial.loss <= at.loss * (1 + 1e-14):
                break
        else:
            return at
        last |= not trial.loss < at.loss
        if not (last or halvings or table.boxed) and at.loss - trial.loss > _ESCAPING * predicted:
            trial = _extended(table, trial, step)
        at = trial
        if last:
            break
    return at


def _extended(table: ColumnTable, at: Point, step: Floats) -> Point:
    """Go on in doubling steps while the loss falls, as separated rows would otherwise take one Newton step each e."""
    for doubling in range(_DOUBLINGS):
        trial = point(table, at.columns, at.values, at.x + 2**doubling * step)
        if not trial.loss < at.loss - TIGHT:
            break
        at = trial
    return at

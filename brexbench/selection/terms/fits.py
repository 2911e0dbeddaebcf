"""Fit a given set of columns by Newton's method, within the box.

The fits give the search its models, and the points at which its bounds are expanded. No bound assumes that a fit is
accurate. Rows are *separated* if their loss tends to 0 as coefficients grow without limit.

This is part of the branch-and-bound over terms, which `select` uses. A `Design` is the whole problem after centring and
scaling. The *table* is a `ColumnTable`, which holds the centred and scaled columns, and the term that is the `owner` of
each. A factor with many levels is *wide*, and is *absorbed* as fixed effects, so that its dummies are never factorised.
A `PolishedFit` holds coefficients x, their loss and their residual u.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core import losses
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import active_set
from brexbench.core.numerics.polish import PolishedFit
from brexbench.selection.terms import fixed_effects
from brexbench.selection.terms.bounds.table import ColumnTable, stacked


class NewtonSettings(NamedTuple):
    """Tuning settings of Newton's method. Columns are scaled to length 1."""

    # A fit ends when a step predicts a smaller decrease than this. It must be small, because the loss of separated rows
    # falls only by a factor of e in each step.
    tolerance: float = 1e-11
    # The most Newton steps in one fit.
    max_steps: int = 80
    # The most times that the line search halves a step.
    max_halvings: int = 30
    # The most times that a step is extended under separation.
    max_doublings: int = 4
    # A step is extended if it achieves more than this share of the first-order decrease. The share is 1/2 for a
    # quadratic, and 1 − 1/e for separated rows.
    separation_ratio: float = 0.6
    # A Cholesky factor with a smaller pivot has too few digits left, and a QR factorisation replaces it.
    min_pivot: float = 1e-5
    # The square of this is added as a ridge on the step, which keeps it finite if columns are dependent.
    damping: float = 1e-12
    # The ridge on the step under separation, which is just enough for a Cholesky factor to exist.
    separated_ridge: float = 1e-13
    # Each row's curvature is at least this share of its weight, or the steps would diverge under separation.
    min_curvature: float = 1e-15
    # A badly misclassified row has a slope but no curvature. It asks for a step of at most this in its prediction.
    max_row_step: float = 1e3
    # For a loss whose observed curvature can mislead, a row gets at least this share of the expected curvature.
    min_expected_share: float = 1e-6


SETTINGS = NewtonSettings()


def point(table: ColumnTable, columns: Ints, values: Floats, x: Floats) -> PolishedFit:
    """Evaluate the loss and its derivatives at x. The fixed effects of an absorbed factor are profiled out."""
    z = x @ values
    if table.levels:
        z += fixed_effects.best(table.loss, table.levels, z)
    u, curvature = np.empty((2, table.n_rows))
    loss = losses.evaluate(table.loss.kernel_data, z, u, curvature) + float(table.ridge[columns] @ x**2) / 2
    return PolishedFit(columns, values, x, z, loss, u, curvature)


def _cholesky(H: Floats, least_pivot: float) -> Floats | None:
    """Return the Cholesky factor of H, or None if a pivot is too small in relation to its diagonal entry."""
    R, failed = lapack.dpotrf(H)
    return None if failed or not (R.diagonal() > least_pivot * np.sqrt(H.diagonal())).all() else R


def factor(table: ColumnTable, columns: Ints, values: Floats, weights: Floats, H: Floats | None = None) -> Floats:
    """Return a nonsingular upper triangle R with RᵀR ≈ H = AᵀWA + diag(ridge).

    If a factor is absorbed, the columns of A are first demeaned within its levels.
    """
    ridge = table.ridge[columns]
    if table.levels:
        values = table.demeaned(values, weights)
        H = table.product(values, weights)
    elif H is None:
        H = table.gram(columns) if weights is table.loss.weights else table.product(values, weights)
        H.flat[:: columns.size + 1] += ridge
    lengths = np.sqrt(H.diagonal())
    R = _cholesky(H, SETTINGS.min_pivot)
    if R is None and not table.loss.quadratic and _cholesky(table.gram(columns), SETTINGS.min_pivot) is not None:
        # The columns are well conditioned, so the weak directions move only separated rows, and a rough step will do.
        R = _cholesky(H + np.diag(SETTINGS.separated_ridge * H.diagonal()), 0.0)
    if R is not None:
        return R
    extra = np.sqrt(ridge) + SETTINGS.damping * np.where(lengths > 0, lengths, 1.0)
    return stacked(table.triangle(values, weights), np.diag(extra))


def solve(R: Floats, right: Floats) -> Floats:
    """Multiply a vector, or each row of a matrix, by the inverse of RᵀR."""
    return lapack.dpotrs(R, right.T)[0].T if right.size else right


def newton_weights(table: ColumnTable, z: Floats, u: Floats, curvature: Floats) -> Floats:
    """Return the rows' weights in a Newton step, which are their curvatures with a safeguard against 0."""
    loss = table.loss
    if loss.quadratic:
        return loss.weights
    expected = loss.expected_curvature(z)
    if expected is None:
        return np.maximum(curvature, SETTINGS.min_curvature * loss.weights + np.abs(u) / SETTINGS.max_row_step)
    return np.maximum(curvature, SETTINGS.min_expected_share * expected)


def _target(table: ColumnTable, fitted: PolishedFit, R: Floats, correlations: Floats) -> Floats:
    """Return the minimiser, within the box, of the quadratic model of the loss."""
    if not table.boxed:
        return fitted.x + solve(R, correlations)
    right = lapack.dtrtrs(R, correlations, trans=1)[0]
    return active_set.least_squares(
        R, right, fitted.x, table.lower[fitted.columns], table.upper[fitted.columns], 100 * SETTINGS.damping
    )


_empty = memoised(Design.empty)


def _starting_point(table: ColumnTable, columns: Ints, start: Floats | None) -> PolishedFit:
    """Return the better of the empty model and a warm start that approximates the predictions of `start`."""
    design = table.design
    values = table.columns(columns)
    known = columns < design.n_columns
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
        losses.evaluate(table.loss.kernel_data, warm.z + dropped_part, u, curvature)
        weights = newton_weights(table, warm.z + dropped_part, u, curvature)
        correlations = values @ (u + weights * dropped_part) - table.ridge[columns] * warm.x
        moved = point(table, columns, values, warm.x + solve(factor(table, columns, values, weights), correlations))
        warm = moved if moved.loss < warm.loss else warm
    return warm if warm.loss < cold.loss else cold


def fit(
    table: ColumnTable, columns: Ints, start: Floats | None = None, tolerance: float = SETTINGS.tolerance
) -> PolishedFit:
    """Minimise the loss plus the ridge term within the box. `start` has an entry for each column of the design."""
    return descend(table, _starting_point(table, columns, start), tolerance)


def descend(table: ColumnTable, fitted: PolishedFit, tolerance: float = SETTINGS.tolerance) -> PolishedFit:
    """Take Newton steps until one predicts a decrease below `tolerance`, which is relative for least squares."""
    columns = fitted.columns
    values = fitted.values
    R = None
    if not columns.size:
        return fitted
    for _ in range(SETTINGS.max_steps):
        if R is None or not table.loss.quadratic:
            R = factor(table, columns, values, newton_weights(table, fitted.z, fitted.u, fitted.curvature))
        correlations = values @ fitted.u - table.ridge[columns] * fitted.x
        target = _target(table, fitted, R, correlations)
        step = target - fitted.x
        predicted = correlations @ step
        last = predicted <= (
            tolerance * fitted.loss if table.loss.quadratic else tolerance * min(fitted.loss + 1e-5, 1.0)
        )
        for halvings in range(1 if last else SETTINGS.max_halvings):
            x = np.clip(target - (1 - 0.5**halvings) * step, table.lower[columns], table.upper[columns])
            trial = point(table, columns, values, x)
            if trial.loss <= fitted.loss * (1 + 1e-14):
                break
        else:
            return fitted
        last |= not trial.loss < fitted.loss
        if not (last or halvings or table.boxed) and fitted.loss - trial.loss > SETTINGS.separation_ratio * predicted:
            trial = _extended(table, trial, step)
        fitted = trial
        if last:
            break
    return fitted


def _extended(table: ColumnTable, fitted: PolishedFit, step: Floats) -> PolishedFit:
    """Extend a step by doubling it while the loss falls, which saves many Newton steps under separation."""
    for doubling in range(SETTINGS.max_doublings):
        trial = point(table, fitted.columns, fitted.values, fitted.x + 2**doubling * step)
        if not trial.loss < fitted.loss - SETTINGS.tolerance:
            break
        fitted = trial
    return fitted

"""A lower bound on a model's loss as a function of the terms that it leaves out.

The residual u₀ of a fit on all of a node's columns is a dual point for every model of the node. A model that leaves out
term g also allows a dual perturbation v_g, which is orthogonal to the columns of all other terms. The dual objective at
u₀ + Σ s_g·v_g is bounded below by a concave quadratic in s, which `quadratic` computes. `linear` then bounds that by a
sum with one amount for each term that is left out.

docs/theory/terms.md derives the bound, and docs/theory/margins.md derives each of its rounding margins.

φ(v) = −f*(−v) is the dual of one row's loss f, and w holds the rows' weights. A *margin* is an amount by which a
computed number is moved in the safe direction, so that it bounds the exact one.

This is part of the independent checker of proof files. A *term* is a set of columns that enter a model together, such
as the dummies of a factor.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit

from .. import losses
from ..blocks import Array
from ..rounding import EPS, TINY
from .dependencies import Table, is_definite, singular_value_bound

# A row's damping d multiplies its weight in the perturbations by 2^(−d/4). Two values have a special meaning.
FROZEN = 254  # the row's entry of the dual point is not perturbed
LEFT_OUT = 255  # the row does not count, and its entry is 0
# Each side of a row's range is widened to this fraction of the other, so that rounding cannot decide the curvature h.
_MIN_SIDE = 0.05


class BasePoint(NamedTuple):
    """The fit whose residual is perturbed, as the file states it."""

    x: Array  # a coefficient for every column, which is 0 outside `fitted` and `at_bounds`
    fitted: Array  # the linearly independent columns whose correlations with the dual point are prescribed
    at_bounds: Array  # the columns that are held at a bound of the box, whose correlations may be anything
    damping: Array | None  # for each row; None if the bound is computed from the Gram matrix of least squares
    perturbations: Array  # the change in the correlations of `fitted`, with a row for each perturbed term


class Quadratic(NamedTuple):
    """The loss is at least constant + linear·s − sᵀQs/2, for each s in [0, 1] that is 0 for the model's terms."""

    constant: float
    linear: Array
    Q: Array


def _derivatives(loss: str, t: Array, y: Array, background: float) -> tuple[Array, Array, Array | float, Array | float]:
    """Return v = −f′(t), f″(t), and the two ends of φ's domain."""
    sign = 2 * y - 1
    if loss == "logistic":
        return sign * expit(-sign * t), expit(t) * expit(-t), y - 1, y
    if loss == "squared_hinge":
        violation = np.maximum(1 - sign * t, 0)
        return 2 * sign * violation, np.where(violation > 0, 2.0, 0.0), np.where(y, 0, -np.inf), np.where(y, np.inf, 0)
    if loss == "poisson":
        return y - np.exp(t), np.exp(t), -np.inf, y
    if loss == "kl":
        return y / (t + background) - 1, y / (t + background) ** 2, -1.0, np.inf
    return y - t, np.ones(t.size), -np.inf, np.inf


def _ranges(moves: Array) -> tuple[Array, Array]:
    """Return how far a sum of fractions of the rows of `moves` can lower each entry, and how far it can raise it."""
    rate = 1 + (len(moves) + 8) * EPS
    return rate * np.maximum(-moves, 0).sum(axis=0), rate * np.maximum(moves, 0).sum(axis=0)


class _RowwiseDual:
    """The dual point u = w·v at the base point, evaluated row by row, and the effect of perturbing it."""

    def __init__(self, table: Table, point: BasePoint, damping: Array) -> None:
        self.table = table
        self.point = point
        self.design = design = table.design
        problem = design.problem
        self.t = point.x @ table.columns + design.offset
        v, self.curvature, self.lowest, self.highest = _derivatives(problem.loss, self.t, design.y, problem.background)
        self.v = np.where(damping == LEFT_OUT, 0, v)
        self.relative_weights = np.where(damping >= FROZEN, 0, self.curvature * np.exp2(-damping / 4))  # W/w
        self.phi, error = self._phi(self.v)
        terms = design.weights * (self.phi - self.v * self.t)
        self.error = error + 8 * EPS * (design.weights @ np.abs(self.v * self.t))
        self.value = math.fsum(terms) - self.error if np.isfinite(terms).all() else -np.inf

    def _phi(self, v: Array) -> tuple[Array, float]:
        """Return φ(v) for each row, and a bound on the error of its weighted sum, which is ∞ outside φ's domain."""
        problem = self.design.problem
        terms, in_domain = losses.phi(problem.loss, v, self.design.y, problem.background)
        error = 8 * EPS * sum(self.design.weights @ np.abs(term) for term in terms)
        return sum(terms[1:], terms[0]), error if in_domain.all() else np.inf

    def moved(self, steps: Array, step_error: float) -> tuple[Array, float, float]:
        """Return the rows' part of Q, the `step_error` in Q's norm, and the margin for all other errors.

        The margin is ∞ if the perturbed point can leave φ's domain. In each row, h bounds the curvature of φ over the
        range of the perturbations.
        """
        design = self.design
        x = self.point.x
        w = self.design.weights
        moves = steps @ self.table.columns[self.point.fitted] * self.relative_weights
        down, up = (side + step_error * np.sqrt(self.relative_weights / w) for side in _ranges(moves))
        widest = np.maximum(down, up)
        predictor_error = (np.count_nonzero(x) + 8) * EPS * (np.abs(x) @ self.table.magnitudes + np.abs(design.offset))
        margin = w @ (predictor_error * (np.abs(self.v) + widest))
        h = np.ones(w.size)
        if design.problem.loss == "ls":
            margin += 8 * EPS * math.sqrt((w @ design.y**2) * (w @ (np.abs(self.v) + widest) ** 2))  # y was centred
        elif not ((down <= self.v - self.lowest) & (up <= self.highest - self.v)).all():
            margin = np.inf
        else:
            h[:] = 0
            for side, sign in ((down, -1), (up, 1)):
                reach = np.maximum(side, _MIN_SIDE * widest) + 8 * EPS * np.abs(self.v) * (widest > 0)
                move = np.clip(self.v + sign * reach, self.lowest, self.highest) - self.v
                phi, error = self._phi(np.clip(self.v + move, self.lowest, self.highest))
                h = np.maximum(h, np.where(move != 0, 2 * (self.phi + self.t * move - phi) / move**2, 0))
                margin += self.error + error + 8 * EPS * (w @ np.abs(self.t * move))
            z_error = np.where(widest > 0, np.abs(self.v) / self.curvature, 0) + 1 + np.abs(self.t)
            margin += 64 * EPS * (w @ ((z_error + design.problem.background) * widest))  # v is the slope at a nearby t
        stretch = math.sqrt(np.max(h * self.relative_weights, initial=1))
        return moves * (w * h) @ moves.T, step_error * stretch, margin + self._decrease_at_bounds(moves, step_error)

    def _decrease_at_bounds(self, moves: Array, step_error: float) -> float:
        """Return the most by which the columns at bounds can lower the loss by moving within their boxes."""
        at_bounds = self.point.at_bounds
        design = self.design
        w = self.design.weights
        values = self.table.columns[at_bounds]
        x = self.point.x[at_bounds]
        c = values @ (w * self.v) - design.ridge_below[at_bounds] * x
        down, up = _ranges(moves * w @ values.T)
        size = np.abs(values) @ (w * (np.abs(self.v) + np.abs(moves).sum(axis=0))) + np.abs(design.ridge[at_bounds] * x)
        from_steps = step_error * np.sqrt(values**2 @ (w * self.relative_weights))
        error_bound = (w.size + len(moves) + 8) * EPS * size + from_steps
        rises = (
            (c + up + error_bound, design.limits[2 * at_bounds] - x),
            (down - c + error_bound, design.limits[2 * at_bounds + 1] + x),
        )
        changes = np.maximum(*(np.where(slope <= 0, 0, slope * np.maximum(distance, 0)) for slope, distance in rises))
        return float(changes.sum() * (1 + (at_bounds.size + 8) * EPS))


class _Expansion(NamedTuple):
    """The loss with its ridge term at the base point, rounded down, and its slope along the fitted columns."""

    value: float
    negative_gradient: Array
    gradient_error: Array


def _expansion_from_rows(table: Table, point: BasePoint, rows: _RowwiseDual) -> _Expansion:
    design = table.design
    x = point.x
    fitted = point.fitted
    ridge = design.ridge_below[fitted]
    u = design.weights * rows.v
    penalty = design.ridge_below * x @ x / 2
    return _Expansion(
        rows.value + penalty * (1 - (design.n_columns + 8) * EPS),
        (table.columns @ u)[fitted] - ridge * x[fitted],
        (design.n_rows + 8) * EPS * ((table.magnitudes @ np.abs(u))[fitted] + ridge * np.abs(x[fitted])),
    )


def _expansion_from_gram(augmented_gram: Array, point: BasePoint, H: Array, rate: float) -> _Expansion:
    x = point.x[point.fitted]
    norms = np.sqrt(H.diagonal())
    products = augmented_gram[-1, point.fitted]
    squares = augmented_gram[-1, -1]
    negative_gradient = products - H @ x
    size = math.sqrt(squares) + norms @ np.abs(x)
    value = (squares - x @ (products + negative_gradient)) / 2 - rate * size**2
    return _Expansion(value, negative_gradient, rate * size * norms)


def quadratic(table: Table, point: BasePoint) -> Quadratic | None:
    """Return the quadratic lower bound at this base point, or None if one of its conditions is not proved."""
    design = table.design
    fitted = point.fitted
    x = point.x[fitted]
    ridge = design.ridge_below[fitted]
    rate = (design.n_rows + 2 * fitted.size + 8) * EPS
    rows = None if point.damping is None else _RowwiseDual(table, point, point.damping)
    if rows is None or (rows.relative_weights == 1).all():
        H = table.gram(fitted) + np.diag(ridge)
    else:
        H = table.gram(fitted, design.weights * rows.relative_weights) + np.diag(ridge)
    sigma = singular_value_bound(H, design.n_rows)
    if not sigma:
        return None
    if rows:
        value, negative_gradient, gradient_error = _expansion_from_rows(table, point, rows)
    elif table.augmented_gram is not None and design.problem.loss == "ls" and not point.at_bounds.size:
        value, negative_gradient, gradient_error = _expansion_from_gram(table.augmented_gram, point, H, rate)
    else:
        return None

    # Solve H·step = target for the step that cancels the gradient, and for one step for each perturbation. The
    # residuals of these solutions, divided by sigma, bound their distance from the exact steps.
    norms = np.sqrt(H.diagonal())
    targets = np.vstack([-negative_gradient, point.perturbations])
    steps = cho_solve(cho_factor(H), targets.T, check_finite=False).T if fitted.size else targets
    achieved = steps @ H
    span = (np.abs(steps) @ norms).sum()
    residual_norm = np.linalg.norm((achieved - targets) / norms, axis=1).sum() + np.linalg.norm(gradient_error / norms)
    step_error = 1.5 * (residual_norm + rate * span * math.sqrt(fitted.size)) / sigma

    # Row and column 0 of Q belong to the step that cancels the gradient, which is always taken in full.
    if rows:
        Q, step_error, margin = rows.moved(steps, step_error)
        Q += steps * ridge @ steps.T
    else:
        Q = achieved @ steps.T
        margin = 2 * rate * span**2
    Q = (Q + Q.T) / 2
    reach = np.sqrt(np.abs(Q.diagonal()) + (0 if rows else margin)).sum()
    linear_size = (np.abs(point.perturbations) @ np.abs(x)).sum()
    margin += step_error * (reach + step_error) + rate * (reach**2 + linear_size)
    constant = value - Q[0, 0] / 2 - margin - 8 * EPS * abs(value) - TINY
    if not np.isfinite(constant):
        return None
    return Quadratic(constant, point.perturbations @ x - Q[0, 1:], Q[1:, 1:])


def linear(bound: Quadratic, diagonal: Array, tangent: Array) -> tuple[float, Array]:
    """Return a base, and the amount that leaving out each perturbed term adds to it, whose sum bounds the loss.

    If P = diag(diagonal) − Q is positive definite, the convex function sᵀPs/2 is at least its tangent at the point
    `tangent`. What remains of the quadratic is separable, and is maximised over each s_g in [0, 1].
    """
    P = np.diag(diagonal) - bound.Q
    slopes = bound.linear + P @ tangent
    s = np.clip(slopes / diagonal, 0, 1)
    increases = np.maximum(s * (slopes - diagonal * s / 2), 0)
    size = abs(bound.constant) + np.abs(bound.linear).sum() + (np.sqrt(diagonal) @ (1 + np.abs(tangent))) ** 2
    base = bound.constant - tangent @ P @ tangent / 2 - (4 * diagonal.size + 8) * EPS * size
    is_proved = is_definite(P, 0, 0) and np.isfinite(base + increases.sum())
    return (base, increases) if is_proved else (0.0, np.zeros(diagonal.size))

"""A bound on the loss by the terms that a model leaves out, from a point and a tilt for each term.

docs/theory/terms.md derives the bound, and docs/theory/margins.md each of its margins.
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

FROZEN = 254
LEFT_OUT = 255
_MIN_SIDE = 0.05  # each side of a row's range is at least this share of the other, so that rounding does not decide h


class BasePoint(NamedTuple):
    x: Array  # for every column; 0 outside the frame and the held ones
    fitted: Array
    at_bounds: Array
    damping: Array | None  # by row. None: least squares, from the Gram matrix
    perturbations: Array  # a row for each tilted term, and a column for each of the frame's


class Quadratic(NamedTuple):
    """The loss is at least constant + linear·s − sᵀQs/2, for each s in [0, 1] that is 0 for the model's terms."""

    constant: float
    linear: Array
    Q: Array


def _derivatives(loss: str, t: Array, y: Array, background: float) -> tuple[Array, Array, Array | float, Array | float]:
    """v = −f′(t), f″(t), and the ends of φ's domain."""
    sign = 2 * y - 1
    if loss == "logistic":
        return sign * expit(-sign * t), expit(t) * expit(-t), y - 1, y
    if loss == "squared_hinge":
        violation = np.maximum(1 - sign * t, 0)
        return 2 * sign * violation, 2.0 * (violation > 0), np.where(y, 0, -np.inf), np.where(y, np.inf, 0)
    if loss == "poisson":
        return y - np.exp(t), np.exp(t), -np.inf, y
    if loss == "kl":
        return y / (t + background) - 1, y / (t + background) ** 2, -1.0, np.inf
    return y - t, np.ones(t.size), -np.inf, np.inf


def _ranges(moves: Array) -> tuple[Array, Array]:
    """How far any share of each move can lower, and raise, each entry."""
    rate = 1 + (len(moves) + 8) * EPS
    return rate * np.maximum(-moves, 0).sum(axis=0), rate * np.maximum(moves, 0).sum(axis=0)


class _RowwiseDual:
    """The dual point u = w·v at x, and what moving it costs."""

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
        problem = self.design.problem
        terms, in_domain = losses.phi(problem.loss, v, self.design.y, problem.background)
        error = 8 * EPS * sum(self.design.weights @ np.abs(term) for term in terms)
        return sum(terms[1:], terms[0]), error if in_domain.all() else np.inf

    def moved(self, steps: Array, step_error: float) -> tuple[Array, float, float]:
        """The rows' share of Q; the drift in its metric; and what else the bound loses, which is ∞ off the domain."""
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
        """The most that the held columns gain by moving in their boxes."""
        at_bounds = self.point.at_bounds
        design = self.design
        w = self.design.weights
        values = self.table.columns[at_bounds]
        x = self.point.x[at_bounds]
        c = values @ (w * self.v) - design.ridge_below[at_bounds] * x
        down, up = _ranges(moves * w @ values.T)
        size = np.abs(values) @ (w * (np.abs(self.v) + np.abs(moves).sum(axis=0))) + np.abs(design.ridge[at_bounds] * x)
        error_bound = (w.size + len(moves) + 8) * EPS * size + step_error * np.sqrt(
            values**2 @ (w * self.relative_weights)
        )
        rises = (
            (c + up + error_bound, design.limits[2 * at_bounds] - x),
            (down - c + error_bound, design.limits[2 * at_bounds + 1] + x),
        )
        changes = np.maximum(*(np.where(slope <= 0, 0, slope * np.maximum(distance, 0)) for slope, distance in rises))
        return float(changes.sum() * (1 + (at_bounds.size + 8) * EPS))


def quadratic(table: Table, point: BasePoint) -> Quadratic | None:
    design = table.design
    fitted = point.fitted
    x = point.x
    ridge = design.ridge_below[fitted]
    rate = (design.n_rows + 2 * fitted.size + 8) * EPS
    rows = None if point.damping is None else _RowwiseDual(table, point, point.damping)
    plain = rows is None or bool((rows.relative_weights == 1).all())
    H = table.gram(fitted, None if plain or rows is None else design.weights * rows.relative_weights) + np.diag(ridge)
    lengths = np.sqrt(H.diagonal())
    sigma = singular_value_bound(H, design.n_rows)
    if rows:
        u = design.weights * rows.v
        penalty = design.ridge_below * x @ x / 2
        value = rows.value + penalty * (1 - (design.n_columns + 8) * EPS)
        negative_gradient = (table.columns @ u)[fitted] - ridge * x[fitted]
        error_bound = (design.n_rows + 8) * EPS * ((table.magnitudes @ np.abs(u))[fitted] + ridge * np.abs(x[fitted]))
    elif table.augmented_gram is not None and design.problem.loss == "ls" and not point.at_bounds.size:
        products = table.augmented_gram[-1, fitted]
        squares = table.augmented_gram[-1, -1]
        negative_gradient = products - H @ x[fitted]
        size = math.sqrt(squares) + lengths @ np.abs(x[fitted])
        value = (squares - x[fitted] @ (products + negative_gradient)) / 2 - rate * size**2
        error_bound = rate * size * lengths
    else:
        return None
    if not sigma:
        return None

    targets = np.vstack([-negative_gradient, point.perturbations])
    steps = cho_solve(cho_factor(H), targets.T, check_finite=False).T if fitted.size else targets
    achieved = steps @ H
    span = (np.abs(steps) @ lengths).sum()
    residual_norm = np.linalg.norm((achieved - targets) / lengths, axis=1).sum() + np.linalg.norm(error_bound / lengths)
    step_error = 1.5 * (residual_norm + rate * span * math.sqrt(fitted.size)) / sigma
    if rows:
        Q, step_error, margin = rows.moved(steps, step_error)
        Q += steps * ridge @ steps.T
    else:
        Q = achieved @ steps.T
        margin = 2 * rate * span**2
    Q = (Q + Q.T) / 2
    reach = np.sqrt(np.abs(Q.diagonal()) + (0 if rows else margin)).sum()
    margin += step_error * (reach + step_error) + rate * (
        reach**2 + (np.abs(point.perturbations) @ np.abs(x[fitted])).sum()
    )
    constant = value - Q[0, 0] / 2 - margin - 8 * EPS * abs(value) - TINY
    return Quadratic(constant, point.perturbations @ x[fitted] - Q[0, 1:], Q[1:, 1:]) if np.isfinite(constant) else None


def linear(bound: Quadratic, diagonal: Array, tangent: Array) -> tuple[float, Array]:
    """A base, and what leaving each tilted term out adds to it."""
    P = np.diag(diagonal) - bound.Q
    slopes = bound.linear + P @ tangent
    s = np.clip(slopes / diagonal, 0, 1)
    changes = np.maximum(s * (slopes - diagonal * s / 2), 0)
    size = abs(bound.constant) + np.abs(bound.linear).sum() + (np.sqrt(diagonal) @ (1 + np.abs(tangent))) ** 2
    base = bound.constant - tangent @ P @ tangent / 2 - (4 * diagonal.size + 8) * EPS * size
    return (
        (base, changes)
        if is_definite(P, 0, 0) and np.isfinite(base + changes.sum())
        else (0.0, np.zeros(diagonal.size))
    )

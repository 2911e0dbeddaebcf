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
from .relations import Table, exceeds, least_singular

FROZEN = 254
LEFT_OUT = 255
_EVEN = 0.05  # each side of a row's range is at least this share of the other, so that rounding does not decide h


class Point(NamedTuple):
    x: Array  # for every column; 0 outside the frame and the held ones
    frame: Array
    held: Array
    damping: Array | None  # by row. None: least squares, from the Gram matrix
    tilts: Array  # a row for each tilted term, and a column for each of the frame's


class Quadratic(NamedTuple):
    """The loss is at least constant + linear·s − sᵀQs/2, for each s in [0, 1] that is 0 for the model's terms."""

    constant: float
    linear: Array
    Q: Array


def _slopes(loss: str, t: Array, y: Array, background: float) -> tuple[Array, Array, Array | float, Array | float]:
    """v = −f′(t), f″(t), and the ends of φ's domain."""
    sign = 2 * y - 1
    if loss == "logistic":
        return sign * expit(-sign * t), expit(t) * expit(-t), y - 1, y
    if loss == "squared_hinge":
        miss = np.maximum(1 - sign * t, 0)
        return 2 * sign * miss, 2.0 * (miss > 0), np.where(y, 0, -np.inf), np.where(y, np.inf, 0)
    if loss == "poisson":
        return y - np.exp(t), np.exp(t), -np.inf, y
    if loss == "kl":
        return y / (t + background) - 1, y / (t + background) ** 2, -1.0, np.inf
    return y - t, np.ones(t.size), -np.inf, np.inf


def _ranges(moves: Array) -> tuple[Array, Array]:
    """How far any share of each move can lower, and raise, each entry."""
    rate = 1 + (len(moves) + 8) * EPS
    return rate * np.maximum(-moves, 0).sum(axis=0), rate * np.maximum(moves, 0).sum(axis=0)


class _Rows:
    """The dual point u = w·v at x, and what moving it costs."""

    def __init__(self, table: Table, point: Point, damping: Array) -> None:
        self.table = table
        self.point = point
        self.design = design = table.design
        problem = design.problem
        self.t = point.x @ table.columns + design.offset
        v, self.curvature, self.lowest, self.highest = _slopes(problem.loss, self.t, design.y, problem.background)
        self.v = np.where(damping == LEFT_OUT, 0, v)
        self.shares = np.where(damping >= FROZEN, 0, self.curvature * np.exp2(-damping / 4))  # W/w
        self.phi, error = self._phi(self.v)
        terms = design.weights * (self.phi - self.v * self.t)
        self.error = error + 8 * EPS * (design.weights @ np.abs(self.v * self.t))
        self.value = math.fsum(terms) - self.error if np.isfinite(terms).all() else -np.inf

    def _phi(self, v: Array) -> tuple[Array, float]:
        problem = self.design.problem
        terms, in_domain = losses.phi(problem.loss, v, self.design.y, problem.background)
        error = 8 * EPS * sum(self.design.weights @ np.abs(term) for term in terms)
        return sum(terms[1:], terms[0]), error if in_domain.all() else np.inf

    def moved(self, steps: Array, drift: float) -> tuple[Array, float, float]:
        """The rows' share of Q; the drift in its metric; and what else the bound loses, which is ∞ off the domain."""
        design = self.design
        x = self.point.x
        w = self.design.weights
        moves = steps @ self.table.columns[self.point.frame] * self.shares
        down, up = (side + drift * np.sqrt(self.shares / w) for side in _ranges(moves))
        widest = np.maximum(down, up)
        slip = (np.count_nonzero(x) + 8) * EPS * (np.abs(x) @ self.table.sizes + np.abs(design.offset))
        lost = w @ (slip * (np.abs(self.v) + widest))
        h = np.ones(w.size)
        if design.problem.loss == "ls":
            lost += 8 * EPS * math.sqrt((w @ design.y**2) * (w @ (np.abs(self.v) + widest) ** 2))  # y was centred
        elif not ((down <= self.v - self.lowest) & (up <= self.highest - self.v)).all():
            lost = np.inf
        else:
            h[:] = 0
            for side, sign in ((down, -1), (up, 1)):
                reach = np.maximum(side, _EVEN * widest) + 8 * EPS * np.abs(self.v) * (widest > 0)
                move = np.clip(self.v + sign * reach, self.lowest, self.highest) - self.v
                phi, error = self._phi(np.clip(self.v + move, self.lowest, self.highest))
                h = np.maximum(h, np.where(move != 0, 2 * (self.phi + self.t * move - phi) / move**2, 0))
                lost += self.error + error + 8 * EPS * (w @ np.abs(self.t * move))
            z_error = np.where(widest > 0, np.abs(self.v) / self.curvature, 0) + 1 + np.abs(self.t)
            lost += 64 * EPS * (w @ ((z_error + design.problem.background) * widest))  # v is the slope at a nearby t
        stretch = math.sqrt(np.max(h * self.shares, initial=1))
        return moves * (w * h) @ moves.T, drift * stretch, lost + self._held(moves, drift)

    def _held(self, moves: Array, drift: float) -> float:
        """The most that the held columns gain by moving in their boxes."""
        held = self.point.held
        design = self.design
        w = self.design.weights
        values = self.table.columns[held]
        x = self.point.x[held]
        c = values @ (w * self.v) - design.least_ridge[held] * x
        down, up = _ranges(moves * w @ values.T)
        size = np.abs(values) @ (w * (np.abs(self.v) + np.abs(moves).sum(axis=0))) + np.abs(design.ridge[held] * x)
        doubt = (w.size + len(moves) + 8) * EPS * size + drift * np.sqrt(values**2 @ (w * self.shares))
        rises = (c + up + doubt, design.ends[2 * held] - x), (down - c + doubt, design.ends[2 * held + 1] + x)
        gains = np.maximum(*(np.where(slope <= 0, 0, slope * np.maximum(room, 0)) for slope, room in rises))
        return float(gains.sum() * (1 + (held.size + 8) * EPS))


def quadratic(table: Table, point: Point) -> Quadratic | None:
    design = table.design
    frame = point.frame
    x = point.x
    ridge = design.least_ridge[frame]
    rate = (design.rows + 2 * frame.size + 8) * EPS
    rows = None if point.damping is None else _Rows(table, point, point.damping)
    plain = rows is None or bool((rows.shares == 1).all())
    H = table.gram(frame, None if plain or rows is None else design.weights * rows.shares) + np.diag(ridge)
    lengths = np.sqrt(H.diagonal())
    sigma = least_singular(H, design.rows)
    if rows:
        u = design.weights * rows.v
        penalty = design.least_ridge * x @ x / 2
        value = rows.value + penalty * (1 - (design.columns + 8) * EPS)
        force = (table.columns @ u)[frame] - ridge * x[frame]
        doubt = (design.rows + 8) * EPS * ((table.sizes @ np.abs(u))[frame] + ridge * np.abs(x[frame]))
    elif table.bordered is not None and design.problem.loss == "ls" and not point.held.size:
        products = table.bordered[-1, frame]
        squares = table.bordered[-1, -1]
        force = products - H @ x[frame]
        size = math.sqrt(squares) + lengths @ np.abs(x[frame])
        value = (squares - x[frame] @ (products + force)) / 2 - rate * size**2
        doubt = rate * size * lengths
    else:
        return None
    if not sigma:
        return None

    targets = np.vstack([-force, point.tilts])
    steps = cho_solve(cho_factor(H), targets.T, check_finite=False).T if frame.size else targets
    pushes = steps @ H
    span = (np.abs(steps) @ lengths).sum()
    missed = np.linalg.norm((pushes - targets) / lengths, axis=1).sum() + np.linalg.norm(doubt / lengths)
    drift = 1.5 * (missed + rate * span * math.sqrt(frame.size)) / sigma
    if rows:
        Q, drift, lost = rows.moved(steps, drift)
        Q += steps * ridge @ steps.T
    else:
        Q = pushes @ steps.T
        lost = 2 * rate * span**2
    Q = (Q + Q.T) / 2
    reach = np.sqrt(np.abs(Q.diagonal()) + (0 if rows else lost)).sum()
    lost += drift * (reach + drift) + rate * (reach**2 + (np.abs(point.tilts) @ np.abs(x[frame])).sum())
    constant = value - Q[0, 0] / 2 - lost - 8 * EPS * abs(value) - TINY
    return Quadratic(constant, point.tilts @ x[frame] - Q[0, 1:], Q[1:, 1:]) if np.isfinite(constant) else None


def linear(bound: Quadratic, ceiling: Array, tangent: Array) -> tuple[float, Array]:
    """A base, and what leaving each tilted term out adds to it."""
    P = np.diag(ceiling) - bound.Q
    slopes = bound.linear + P @ tangent
    s = np.clip(slopes / ceiling, 0, 1)
    gains = np.maximum(s * (slopes - ceiling * s / 2), 0)
    size = abs(bound.constant) + np.abs(bound.linear).sum() + (np.sqrt(ceiling) @ (1 + np.abs(tangent))) ** 2
    base = bound.constant - tangent @ P @ tangent / 2 - (4 * ceiling.size + 8) * EPS * size
    return (base, gains) if exceeds(P, 0, 0) and np.isfinite(base + gains.sum()) else (0.0, np.zeros(ceiling.size))

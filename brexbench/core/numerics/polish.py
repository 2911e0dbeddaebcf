"""Fits and dual points to the last digits, from the columns themselves and not from H. Nothing here is a proof."""

from typing import NamedTuple

import numpy as np

from brexbench.core import accurate, losses
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import active_set, deadline

# Directions weaker than this, relative to the strongest, are rounding noise.
_NOISE = 1e-15
# Newton steps: separable labels gain a factor of e with each, and a descent that needs more halvings has ended.
_STEPS, _HALVINGS = 60, 30
# Each correction of a dual point gains the digits that the columns' conditioning leaves.
_CORRECTIONS = 3
# A row may have no curvature, as a zero count has none, but a Newton step needs this share of what is expected.
_LEAST_CURVATURE = 1e-12
# A factorisation takes as long as this many times rows·columns² multiplications in a product. Its blocks have at least
# this many rows for each column.
_SVD_WORK, _BLOCK_HEIGHT = 30, 3


class Point(NamedTuple):
    """Coefficients on some columns, with all that a Newton step or a bound needs of them."""

    columns: Ints
    values: Floats  # those columns, as rows
    x: Floats
    z: Floats
    loss: float  # F + ridge
    u: Floats  # −∇F
    curvature: Floats


def _svd(B: Floats) -> tuple[Floats, Floats, Floats]:
    """The thin one. A very tall B is first factored in blocks of rows, between which any `deadline` is heard."""
    rows, k = B.shape
    if _SVD_WORK * rows * k * k <= deadline.STEP_WORK or rows < 2 * _BLOCK_HEIGHT * k:
        return np.linalg.svd(B, full_matrices=False)
    blocks = [np.linalg.qr(B[part]) for part in deadline.parts(rows, _SVD_WORK * k * k, _BLOCK_HEIGHT * k)]
    left, strengths, right = _svd(np.vstack([R for _, R in blocks]))
    shares = np.split(left, np.cumsum([len(R) for _, R in blocks[:-1]]))
    return np.vstack([Q @ share for (Q, _), share in zip(blocks, shares, strict=True)]), strengths, right


class Projector:
    """Solves for the least change in u, in the metric 1/curvature, that changes some columns' c as asked."""

    def __init__(self, values: Floats, curvature: Floats, ridge: Floats) -> None:
        self._root = np.sqrt(curvature)
        stacked = values * self._root
        if ridge.any():
            stacked = np.hstack([stacked, np.diag(np.sqrt(ridge))])
        self._scale = np.sqrt(np.einsum("jm,jm->j", stacked, stacked)) + 1e-150
        left, strengths, right = _svd(stacked.T / self._scale)
        sound = strengths > _NOISE * strengths.max(initial=0.0)
        self._left = left[: curvature.size, sound].T
        self._right = right[sound].T / strengths[sound]

    def in_u(self, change: Floats) -> Floats:
        """For one vector of changes, or for each row of a matrix."""
        return (change / self._scale) @ self._right @ self._left * self._root

    def in_x(self, antigradient: Floats) -> Floats:
        """The Newton step."""
        return self._right @ ((antigradient / self._scale) @ self._right) / self._scale


def _at(design: Design, columns: Ints, values: Floats, x: Floats) -> Point:
    loss, starts = design.loss.folded()
    z = accurate.combination(values.T, x, 0.0, starts)
    u = np.empty(design.rows)
    curvature = np.empty(design.rows)
    losses.evaluate(loss.rows, z, u, curvature)
    expected = loss.expected_curvature(z)
    if expected is not None:
        curvature = np.maximum(curvature, _LEAST_CURVATURE * expected)
    value = loss.value(z) + float(design.separable.lambda2[columns] @ x**2) / 2
    return Point(columns, values, x, z, value, u, curvature)


def _newton_target(design: Design, at: Point) -> Floats:
    """The minimiser of the quadratic model in the box."""
    _, ridge, lower, upper = (part[at.columns] for part in design.separable)
    lengths = np.sqrt(at.values**2 @ at.curvature + ridge + 1e-300)

    def antigradient(x: Floats) -> Floats:
        return at.values @ (at.u - at.curvature * ((x - at.x) @ at.values)) - ridge * x

    def newton(x: Floats, moving: active_set.Mask) -> Floats:
        return Projector(at.values[moving], at.curvature, ridge[moving]).in_x(antigradient(x)[moving])

    return active_set.minimise(at.x, lower, upper, lambda x: antigradient(x) / lengths, newton)


def fit(design: Design, columns: Ints, start: Floats) -> Point:
    """The least F + ridge in the box on these columns."""
    lower, upper = design.separable.lower[columns], design.separable.upper[columns]
    at = _at(design, columns, design.columns(columns), np.clip(start, lower, upper))
    for _ in range(_STEPS * bool(columns.size)):
        target = _newton_target(design, at)
        before = at.loss
        for halvings in range(_HALVINGS):
            deadline.check()
            trial = _at(
                design, columns, at.values, np.clip(target + (1 - 0.5**halvings) * (at.x - target), lower, upper)
            )
            if trial.loss <= before * (1 + 1e-14):
                at = trial
                break
        if not at.loss < before * (1 - 1e-14) or (design.loss.quadratic and at.loss > before * (1 - 1e-9)):
            break
    return at


def dual_point(design: Design, at: Point) -> Floats:
    """−∇F, corrected so that each column inside its box has c = ridge·x to the precision of u and not that of x."""
    separable = design.separable
    inside = (separable.lower[at.columns] < at.x) & (at.x < separable.upper[at.columns])
    values = at.values[inside]
    ridge = separable.lambda2[at.columns][inside]
    x = at.x[inside]
    u = at.u
    projector = Projector(values, at.curvature, ridge)
    for _ in range(_CORRECTIONS * bool(x.size)):
        antigradient = (values * u).sum(axis=1) - ridge * x
        u = u - projector.in_u(antigradient)
        x = x + projector.in_x(antigradient)
    return design.loss.into_domain(u)

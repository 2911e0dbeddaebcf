"""Refinement of a fit and of its dual point to full precision.

The Newton systems are solved by a singular value decomposition (SVD) of the columns themselves, because forming the
Hessian would square their condition number. The results are only candidates: any bound that is derived from them is
verified elsewhere.

A `Design` is the whole problem after preprocessing: its centred and scaled matrix A, its loss F, and in `separable`
each column's penalty weights and bounds.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core import accurate, losses
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, Mask
from brexbench.core.numerics import active_set, deadline


class PolishSettings(NamedTuple):
    """The tolerances and the iteration limits of the refinement."""

    # Singular values below this fraction of the largest are rounding noise.
    rank_tolerance: float = 1e-15
    # The limit on Newton steps. With separable labels, each step lowers the loss only by a factor of e.
    max_steps: int = 60
    # A line search that needs more halvings than this has no decrease left to find.
    max_halvings: int = 30
    # A relative change in the loss below this is rounding error.
    loss_tolerance: float = 1e-14
    # One step solves least squares, so it gets another only after a relative decrease of more than this.
    quadratic_tolerance: float = 1e-9
    # The rounds of iterative refinement of a dual point. Each gains as many digits as the conditioning allows.
    dual_corrections: int = 3
    # A row may have no curvature, as at a zero count. A Newton step gives it this fraction of its expected curvature.
    min_curvature: float = 1e-12
    # An SVD takes as long as this many times rows·columns² multiplications in a matrix product.
    svd_work: int = 30
    # When an SVD is computed in blocks, each has at least this many rows for each column, so that it shrinks.
    block_height: int = 3


SETTINGS = PolishSettings()


class PolishedFit(NamedTuple):
    """Coefficients x on some columns, with the quantities that a Newton step or a dual bound needs."""

    columns: Ints
    values: Floats  # the entries of those columns, with one column in each row
    x: Floats
    z: Floats  # Ax plus the vectors of `Loss.folded`
    loss: float  # F + ridge
    u: Floats  # −∇F
    curvature: Floats


def _svd(B: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the thin SVD. A very tall B is first reduced by QR in blocks of rows, to obey any `deadline`."""
    rows, k = B.shape
    if SETTINGS.svd_work * rows * k * k <= deadline.STEP_WORK or rows < 2 * SETTINGS.block_height * k:
        return np.linalg.svd(B, full_matrices=False)
    blocks = [
        np.linalg.qr(B[part]) for part in deadline.parts(rows, SETTINGS.svd_work * k * k, SETTINGS.block_height * k)
    ]
    left, singular_values, right = _svd(np.vstack([R for _, R in blocks]))
    left_blocks = np.split(left, np.cumsum([len(R) for _, R in blocks[:-1]]))
    return np.vstack([Q @ block for (Q, _), block in zip(blocks, left_blocks, strict=True)]), singular_values, right


class Projector:
    """Finds the smallest change in a dual point u that changes the correlations Aᵀu of some columns by given amounts.

    The change is measured in the norm whose weights are 1/curvature.
    """

    def __init__(self, values: Floats, curvature: Floats, ridge: Floats) -> None:
        self._root = np.sqrt(curvature)
        stacked = values * self._root
        if ridge.any():
            stacked = np.hstack([stacked, np.diag(np.sqrt(ridge))])
        self._scale = np.sqrt(np.einsum("jm,jm->j", stacked, stacked)) + 1e-150
        left, singular_values, right = _svd(stacked.T / self._scale)
        significant = singular_values > SETTINGS.rank_tolerance * singular_values.max(initial=0.0)
        self._left = left[: curvature.size, significant].T
        self._right = right[significant].T / singular_values[significant]

    def in_u(self, change: Floats) -> Floats:
        """Return the change in u, for one vector of changes in the correlations or for each row of a matrix of them."""
        return (change / self._scale) @ self._right @ self._left * self._root

    def in_x(self, negative_gradient: Floats) -> Floats:
        """Return the Newton step in the coefficients for this negative gradient."""
        return self._right @ ((negative_gradient / self._scale) @ self._right) / self._scale


def _evaluate(design: Design, columns: Ints, values: Floats, x: Floats) -> PolishedFit:
    loss, addends = design.loss.folded()
    z = accurate.combination(values.T, x, 0.0, addends)
    u = np.empty(design.n_rows)
    curvature = np.empty(design.n_rows)
    losses.evaluate(loss.kernel_data, z, u, curvature)
    expected = loss.expected_curvature(z)
    if expected is not None:
        curvature = np.maximum(curvature, SETTINGS.min_curvature * expected)
    value = loss.value(z) + float(design.separable.lambda2[columns] @ x**2) / 2
    return PolishedFit(columns, values, x, z, value, u, curvature)


def _newton_target(design: Design, current: PolishedFit) -> Floats:
    """Return the minimiser of the quadratic model in the box."""
    _, ridge, lower, upper = (part[current.columns] for part in design.separable)
    norms = np.sqrt(current.values**2 @ current.curvature + ridge + 1e-300)

    def negative_gradient(x: Floats) -> Floats:
        return current.values @ (current.u - current.curvature * ((x - current.x) @ current.values)) - ridge * x

    def newton(x: Floats, free: Mask) -> Floats:
        return Projector(current.values[free], current.curvature, ridge[free]).in_x(negative_gradient(x)[free])

    return active_set.minimise(current.x, lower, upper, lambda x: negative_gradient(x) / norms, newton)


def fit(design: Design, columns: Ints, start: Floats) -> PolishedFit:
    """Minimise F plus the ridge term over these columns within the box, by damped Newton steps from `start`."""
    lower, upper = design.separable.lower[columns], design.separable.upper[columns]
    current = _evaluate(design, columns, design.columns(columns), np.clip(start, lower, upper))
    if not columns.size:
        return current
    for _ in range(SETTINGS.max_steps):
        target = _newton_target(design, current)
        before = current.loss
        for halvings in range(SETTINGS.max_halvings):
            deadline.check()
            trial = _evaluate(
                design,
                columns,
                current.values,
                np.clip(target + (1 - 0.5**halvings) * (current.x - target), lower, upper),
            )
            if trial.loss <= before * (1 + SETTINGS.loss_tolerance):
                current = trial
                break
        if not current.loss < before * (1 - SETTINGS.loss_tolerance):
            break
        if design.loss.quadratic and current.loss > before * (1 - SETTINGS.quadratic_tolerance):
            break
    return current


def dual_point(design: Design, current: PolishedFit) -> Floats:
    """Return the dual point u = −∇F of a fit, corrected by iterative refinement.

    Each column that is strictly inside its box then satisfies ⟨a_j, u⟩ = ridge_j·x_j to the precision of u, which is
    better than the rounding of x would allow.
    """
    separable = design.separable
    inside = (separable.lower[current.columns] < current.x) & (current.x < separable.upper[current.columns])
    values = current.values[inside]
    ridge = separable.lambda2[current.columns][inside]
    x = current.x[inside]
    u = current.u
    projector = Projector(values, current.curvature, ridge)
    if x.size:
        for _ in range(SETTINGS.dual_corrections):
            negative_gradient = (values * u).sum(axis=1) - ridge * x
            u = u - projector.in_u(negative_gradient)
            x = x + projector.in_x(negative_gradient)
    return design.loss.into_domain(u)

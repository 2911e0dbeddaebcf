"""Damped Newton steps on a few columns, each a small box-constrained QP."""

from typing import NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Separable
from brexbench.core.kernels.jit import Floats, entry, kernel
from brexbench.core.kernels.vectors import add_scaled, copy, dot, dot4
from brexbench.core.numerics import box_qp, deadline

# Convergence is quadratic, so a step that gains this share of the value leaves an error at rounding level.
_LAST_GAIN = 1e-9
# Gains below these shares of the value: cannot be told from noise by a line search; are not worth a step.
_FAINT_GAIN, _NO_GAIN = 1e-12, 1e-15
# Armijo's share of the promised descent, and the step at which the line search gives up.
_ARMIJO, _SHORTEST = 1e-4, 1e-15
# Duality bounds the gain that is left by twice the predicted one. The rest is for the rows that `overlooked` excuses.
_GAIN_MARGIN = 3.0


class Work(NamedTuple):
    """The arrays of a fit on k columns."""

    z: Floats
    residual: Floats
    curvature: Floats
    by_row: Floats  # scratch
    qp: box_qp.Work
    gradient: Floats  # −∇(F + ridge) at `before`
    model_gradient: Floats  # the quadratic model's −∇ at `after`
    before: Floats
    after: Floats


def work(rows: int, k: int) -> Work:
    z, residual, curvature, by_row = np.empty((4, rows))
    gradient, model_gradient, before, after = np.empty((4, k))
    return Work(z, residual, curvature, by_row, box_qp.work(k), gradient, model_gradient, before, after)


@entry
def objective(loss: losses.Rows, columns: Floats, separable: Separable, v: Floats, w: Work) -> float:
    """F + ridge at v. Leaves Av and the loss's derivatives in `w`."""
    total = 0.0
    for m in range(w.z.size):
        w.z[m] = 0.0
    for j in range(v.size):
        add_scaled(w.z, v[j], columns[j])
        total += 0.5 * separable.lambda2[j] * v[j] ** 2
    return total + losses.evaluate(loss, w.z, w.residual, w.curvature)


@kernel
def _set_hessian(columns: Floats, separable: Separable, w: Work) -> None:
    """H = AᵀWA + λ2."""
    H = w.qp.hessian
    weighted = w.by_row
    curvature = w.curvature
    for i in range(H.shape[0]):
        column = columns[i]
        for m in range(weighted.size):
            weighted[m] = curvature[m] * column[m]
        for a in range(0, i + 1, 4):
            b = min(a + 1, i)
            c = min(a + 2, i)
            d = min(a + 3, i)
            H[i, a], H[i, b], H[i, c], H[i, d] = dot4(weighted, columns[a], columns[b], columns[c], columns[d])
        for j in range(i):
            H[j, i] = H[i, j]
        H[i, i] += separable.lambda2[i]


def set_large_hessian(columns: Floats, separable: Separable, w: Work) -> None:
    """The same by matrix products, which are quicker for many columns, and obey any `deadline`."""
    k, rows = columns.shape
    H = w.qp.hessian
    H[:] = np.diag(separable.lambda2)
    for part in deadline.parts(rows, k * (k / 2 + deadline.PASS_WORK)):
        scaled = columns[:, part] * np.sqrt(w.curvature[part])
        H += scaled @ scaled.T


@kernel
def _saturating(loss: losses.Rows, columns: Floats, w: Work) -> float:
    """The share of the step's curvature that lies in rows where it leaves the domain of the loss's conjugate.

    If there are none, the predicted residual is a dual point, and no fit gains more than twice the prediction. A huge
    entry makes such a row: it dominates the curvature until its row saturates, and hides the gain beyond.
    """
    if loss.quadratic:
        return 0.0
    change = w.by_row
    outside = 0.0
    total = 1e-300
    for m in range(change.size):
        change[m] = 0.0
    for j in range(w.after.size):
        add_scaled(change, w.after[j] - w.before[j], columns[j])
    for m in range(change.size):
        beyond = losses.strain(loss, m, w.z[m], w.residual[m], change[m]) > 1.0
        share = w.curvature[m] * change[m] ** 2
        outside = outside + share * beyond
        total = total + share
    return outside / total


class Stop(NamedTuple):
    """When a fit may end before it has converged."""

    steps: int
    floor: float  # the value is rounding noise
    target: float  # the value will not get below this
    overlooked: float  # the share of saturating rows that is overlooked in judging so
    has_hessian: bool = False  # at the start, from `set_large_hessian`


@entry
def descend(
    loss: losses.Rows, columns: Floats, separable: Separable, v: Floats, w: Work, stop: Stop
) -> tuple[float, bool, bool]:
    """Take Newton steps from v. Return F + ridge, whether to stop, and whether the last factor was unreliable."""
    value = objective(loss, columns, separable, v, w)
    dependent = False
    for iteration in range(stop.steps):
        if value <= stop.floor:
            return value, True, False
        for i in range(v.size):
            w.model_gradient[i] = w.gradient[i] = dot(columns[i], w.residual) - separable.lambda2[i] * v[i]
            w.before[i] = w.after[i] = v[i]
        if (iteration == 0 and not stop.has_hessian) or (iteration > 0 and not loss.quadratic):
            _set_hessian(columns, separable, w)
        dependent = box_qp.minimise(w.qp, separable.lower, separable.upper, w.after, w.model_gradient)
        slope = 0.0
        gain = 0.0
        for i in range(v.size):
            slope += w.gradient[i] * (w.after[i] - v[i])
            gain += 0.5 * (w.gradient[i] + w.model_gradient[i]) * (w.after[i] - v[i])
        if not gain > _NO_GAIN * value:
            return value, True, dependent
        hopeless = value - _GAIN_MARGIN * gain > stop.target
        last = gain < _LAST_GAIN * value
        saturating = _saturating(loss, columns, w) if hopeless or last else 1.0
        if hopeless and saturating <= stop.overlooked:
            return value, True, dependent
        step = 1.0
        while True:
            for i in range(v.size):
                v[i] = min(
                    max(w.after[i] - (1.0 - step) * (w.after[i] - w.before[i]), separable.lower[i]), separable.upper[i]
                )
            trial = objective(loss, columns, separable, v, w)
            if trial <= value - _ARMIJO * step * slope:
                break
            step *= 0.5
            if step < _SHORTEST or gain < _FAINT_GAIN * value:
                copy(v, w.before)
                return objective(loss, columns, separable, v, w), True, dependent
        value = trial
        if last and (saturating < 0.5 or gain < _FAINT_GAIN * value):
            return value, True, dependent
    return value, False, dependent

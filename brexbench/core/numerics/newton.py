"""A compiled, damped Newton method that minimises F plus the ridge term over a few columns, within the box.

Each step minimises the quadratic model in the box (`box_qp`), and then backtracks until the Armijo condition holds. The
argument `columns` holds the columns as its rows, and v holds their coefficients.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Separable
from brexbench.core.kernels.jit import Floats, entry, kernel
from brexbench.core.kernels.vectors import add_scaled, copy, dot, dot4
from brexbench.core.numerics import box_qp, deadline


class NewtonSettings(NamedTuple):
    """The tolerances of the method. The first three are predicted decreases, as fractions of the objective."""

    # Convergence is quadratic, so after a step that decreases this little, the error is at the level of rounding.
    final_decrease: float = 1e-9
    # A line search cannot distinguish a smaller decrease from rounding noise.
    detectable_decrease: float = 1e-12
    # A smaller decrease is not worth a step at all.
    negligible_decrease: float = 1e-15
    # The fraction of the first-order decrease that a step must achieve. This is the customary value.
    armijo: float = 1e-4
    # The line search gives up at this step length, which changes the point only by rounding error.
    min_step: float = 1e-15
    # The decrease that remains possible is taken as this multiple of the predicted one. Duality proves a factor of 2,
    # and the rest allows for the rows that `Stop.saturation_tolerance` ignores.
    decrease_bound: float = 3.0


SETTINGS = NewtonSettings()


class Work(NamedTuple):
    """The workspace of a fit. `before` is the point at which a step starts, and `after` minimises the model there."""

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
    """Allocate the workspace for a fit on k columns."""
    z, residual, curvature, by_row = np.empty((4, rows))
    gradient, model_gradient, before, after = np.empty((4, k))
    return Work(z, residual, curvature, by_row, box_qp.work(k), gradient, model_gradient, before, after)


@entry
def objective(loss: losses.LossData, columns: Floats, separable: Separable, v: Floats, w: Work) -> float:
    """Return F plus the ridge term at v, and leave Av and the loss's derivatives in `w`."""
    total = 0.0
    for m in range(w.z.size):
        w.z[m] = 0.0
    for j in range(v.size):
        add_scaled(w.z, v[j], columns[j])
        total += 0.5 * separable.lambda2[j] * v[j] ** 2
    return total + losses.evaluate(loss, w.z, w.residual, w.curvature)


@kernel
def _set_hessian(columns: Floats, separable: Separable, w: Work) -> None:
    """Set the QP's Hessian to Aᵀ·diag(curvature)·A + diag(λ2)."""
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
    """Set the QP's Hessian by matrix products, which are faster for many columns and obey any `deadline`."""
    k, rows = columns.shape
    H = w.qp.hessian
    H[:] = np.diag(separable.lambda2)
    for part in deadline.parts(rows, k * (k / 2 + deadline.PASS_WORK)):
        scaled = columns[:, part] * np.sqrt(w.curvature[part])
        H += scaled @ scaled.T


@kernel
def _saturating_fraction(loss: losses.LossData, columns: Floats, w: Work) -> float:
    """Return the fraction of the step's curvature that lies in rows where the quadratic model cannot be trusted.

    Those are the rows whose step ratio exceeds 1 (see `losses.base.Kernels`). If there are none, the predicted residual
    is dual feasible, and no fit can decrease the objective by more than twice the prediction. A huge entry of A creates
    such a row. It dominates the curvature until its row saturates, and so hides the decrease that is possible beyond.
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
        beyond = losses.step_ratio(loss, m, w.z[m], w.residual[m], change[m]) > 1.0
        row_term = w.curvature[m] * change[m] ** 2
        outside = outside + row_term * beyond  # a product, so that an overflow gives NaN and ends no fit
        total = total + row_term
    return outside / total


class Stop(NamedTuple):
    """When a fit may end before it has converged."""

    steps: int  # the largest number of Newton steps
    noise_level: float  # stop at this objective value, below which it is rounding noise
    target: float  # stop once the objective provably cannot fall below this
    saturation_tolerance: float  # the largest `_saturating_fraction` at which that proof is still accepted
    has_hessian: bool = False  # whether `set_large_hessian` has already set the Hessian at the start


@entry
def descend(
    loss: losses.LossData, columns: Floats, separable: Separable, v: Floats, w: Work, stop: Stop
) -> tuple[float, bool, bool]:
    """Take Newton steps from v, in place.

    Return the objective, whether the fit has finished, and whether the last Hessian had linearly dependent columns.
    """
    value = objective(loss, columns, separable, v, w)
    dependent = False
    for iteration in range(stop.steps):
        if value <= stop.noise_level:
            return value, True, False
        for i in range(v.size):
            w.model_gradient[i] = w.gradient[i] = dot(columns[i], w.residual) - separable.lambda2[i] * v[i]
            w.before[i] = w.after[i] = v[i]
        needs_hessian = not stop.has_hessian if iteration == 0 else not loss.quadratic
        if needs_hessian:
            _set_hessian(columns, separable, w)
        dependent = box_qp.minimise(w.qp, separable.lower, separable.upper, w.after, w.model_gradient)
        slope = 0.0
        decrease = 0.0
        for i in range(v.size):
            slope += w.gradient[i] * (w.after[i] - v[i])
            decrease += 0.5 * (w.gradient[i] + w.model_gradient[i]) * (w.after[i] - v[i])
        if not decrease > SETTINGS.negligible_decrease * value:
            return value, True, dependent
        misses_target = value - SETTINGS.decrease_bound * decrease > stop.target
        is_final = decrease < SETTINGS.final_decrease * value
        saturating = _saturating_fraction(loss, columns, w) if misses_target or is_final else 1.0
        if misses_target and saturating <= stop.saturation_tolerance:
            return value, True, dependent
        # The backtracking line search.
        step = 1.0
        while True:
            for i in range(v.size):
                v[i] = min(
                    max(w.after[i] - (1.0 - step) * (w.after[i] - w.before[i]), separable.lower[i]), separable.upper[i]
                )
            trial = objective(loss, columns, separable, v, w)
            if trial <= value - SETTINGS.armijo * step * slope:
                break
            step *= 0.5
            if step < SETTINGS.min_step or decrease < SETTINGS.detectable_decrease * value:
                copy(v, w.before)
                return objective(loss, columns, separable, v, w), True, dependent
        value = trial
        if is_final and (saturating < 0.5 or decrease < SETTINGS.detectable_decrease * value):
            return value, True, dependent
    return value, False, dependent

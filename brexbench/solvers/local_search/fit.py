"""The best coefficients on a given support, in the box."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design, Separable
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.losses import Rows
from brexbench.core.numerics import deadline, newton, stable
from brexbench.core.numerics.deadline import Timer
from brexbench.solvers.search.outcome import Model

# Multiplications between two looks at the clock, and the most Newton steps between two looks and in all.
_SLICE, _STEPS_AT_ONCE, _STEPS = 2e8, 40, 400
# A search overlooks this share of saturating rows when it abandons a fit; `scrutiny` overlooks none.
_OVERLOOKED = 0.25
# A fall in J0 by less than this share is not progress, so that rounding error cannot keep a search going.
PROGRESS = 1e-11


class Fit(NamedTuple):
    """A fitted support. It includes `design.always`. `loss` is F + ridge, and `size` counts the penalised columns."""

    j0: float
    support: Ints
    coefficients: Floats
    residual: Floats
    curvature: Floats
    loss: float
    size: int

    def point(self, size: int) -> Floats:
        x = np.zeros(size)
        x[self.support] = self.coefficients
        return x

    def model(self, size: int) -> Model:
        return Model(self.point(size), self.loss, self.size)


def to_beat(design: Design, j0: float) -> float:
    """The value below which a J0 is better than this one."""
    return j0 * (1 - PROGRESS) - design.noise


def _descend_in_slices(
    loss: Rows, columns: Floats, separable: Separable, v: Floats, work: newton.Work, stop: newton.Stop, clock: Timer
) -> tuple[float, bool]:
    """Move v. Return F + ridge there, and whether the last factor was unreliable."""
    for _ in range(0, _STEPS, stop.steps):
        value, finished, dependent = newton.descend(loss, columns, separable, v, work, stop)
        if finished or clock.expired():
            break
    return value, dependent


def _descend_by_products(
    loss: Rows, columns: Floats, separable: Separable, v: Floats, work: newton.Work, stop: newton.Stop, clock: Timer
) -> tuple[float, bool]:
    """The same where one Hessian takes most of a slice, or more."""
    value = newton.objective(loss, columns, separable, v, work)
    dependent = False
    stop = stop._replace(steps=1, has_hessian=True)
    with deadline.binding(clock), suppress(deadline.Expired):
        for step in range(_STEPS):
            if step == 0 or not loss.quadratic:
                newton.set_large_hessian(columns, separable, work)
            value, finished, dependent = newton.descend(loss, columns, separable, v, work, stop)
            if finished or clock.expired():
                break
    return value, dependent


def fit(
    design: Design, support: Ints, start: Floats, clock: Timer, target: float = np.inf, overlooked: float = _OVERLOOKED
) -> Fit:
    """Minimise J0 on `support` from `start`; a fit that will end above `target` is left unfinished.

    With `overlooked` = 0 that forecast is a proof. Paid coefficients that end at 0 leave the support.
    """
    penalised = design.penalised[support]
    k = support.size
    size = int(np.count_nonzero(penalised))
    if k - size < design.always.size:
        absent = np.setdiff1d(design.always, support)
        return fit(
            design, np.append(support, absent), np.append(start, np.zeros(absent.size)), clock, target, overlooked
        )
    separable = Separable(*(part[support] for part in design.separable))
    v = np.minimum(np.maximum(start, separable.lower), separable.upper)
    columns = design.columns(support)
    work = newton.work(design.rows, k)
    steps = int(min(_SLICE / ((k * k + 1) * (design.rows + k)), _STEPS_AT_ONCE))
    stop = newton.Stop(
        steps=steps, floor=design.noise, target=float(target - design.lambda0 * size), overlooked=overlooked
    )
    descend = _descend_in_slices if steps > 1 else _descend_by_products
    value, dependent = descend(design.loss.rows, columns, separable, v, work, stop, clock)
    if dependent:
        value = stable.descend(design.loss.rows, columns, separable, v, work, stop.floor, clock)
    if not v.all():
        kept = (v != 0) | ~penalised
        support = support[kept]
        v = v[kept]
        size = int(np.count_nonzero(penalised[kept]))
    return Fit(
        j0=value + design.lambda0 * size,
        support=support,
        coefficients=v,
        residual=work.residual,
        curvature=work.curvature,
        loss=value,
        size=size,
    )


def fit_point(design: Design, x: Floats, clock: Clock) -> Fit:
    """Refit the support of x."""
    support = np.flatnonzero(((x != 0) | ~design.penalised) & design.usable)
    return fit(design, support, x[support], clock)


def evaluated(design: Design, at: Fit) -> Fit:
    """A fit from a compressed copy of `design`, with the loss and the derivatives of `design` itself."""
    value, residual, curvature = design.derivatives(at.point(design.size))
    value += float(design.separable.lambda2[at.support] @ at.coefficients**2) / 2
    return at._replace(j0=value + design.lambda0 * at.size, residual=residual, curvature=curvature, loss=value)

"""Fit the coefficients on a given support: minimise the loss plus the ridge term in the box, by Newton's method.

This is part of the local search over supports, behind the solver `swap`. A `Design` is the whole problem after centring
and scaling, and its `separable` part holds the penalties and the box. Its `usable` columns are those that can change a
fit, and its `penalised` ones count toward the size. J0 is the objective: the loss, with any ridge term, plus λ0 for
each nonzero. The *noise level* is the loss below which a fit counts as exact, as only rounding error is left.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import Design, Separable
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline, newton, stable
from brexbench.core.numerics.deadline import Timer
from brexbench.solvers.search.outcome import Model


class FitSettings(NamedTuple):
    """The tuning settings of a fit."""

    # The multiplications between two checks of the clock. More give a slower response to a time limit or Ctrl-C.
    work_per_slice: float = 2e8
    # The most Newton steps between two checks of the clock, however cheap they are.
    steps_per_slice: int = 40
    # The most Newton steps in all. This ends a fit whose loss has no minimum.
    max_steps: int = 400
    # The default of `overlooked` in `fit`, which says how far a quadratic model is trusted. A larger value abandons bad
    # fits sooner, but may lose good ones.
    unreliable_fraction: float = 0.25
    # A smaller relative decrease in J0 is not an improvement, so that rounding error cannot keep a search going.
    min_relative_decrease: float = 1e-11


SETTINGS = FitSettings()


class Fit(NamedTuple):
    """A support with its fitted coefficients. The support includes the unpenalised columns, such as the intercept."""

    j0: float  # the objective: loss + λ0·size
    support: Ints
    coefficients: Floats  # one for each column of the support
    residual: Floats  # the negative derivative of the loss in each row
    curvature: Floats  # its second derivative in each row
    loss: float  # including the ridge term
    size: int  # the number of penalised columns in the support

    def point(self, n_columns: int) -> Floats:
        """Return the coefficients as a full vector, with zeros outside the support."""
        x = np.zeros(n_columns)
        x[self.support] = self.coefficients
        return x

    def model(self, n_columns: int) -> Model:
        return Model(self.point(n_columns), self.loss, self.size)


def to_beat(design: Design, j0: float) -> float:
    """Return the value that an objective must fall below to improve on `j0` by more than rounding error."""
    return j0 * (1 - SETTINGS.min_relative_decrease) - design.noise


def _newton_on_small_support(
    loss: losses.LossData,
    columns: Floats,
    separable: Separable,
    v: Floats,
    work: newton.Work,
    stop: newton.Stop,
    clock: Timer,
) -> tuple[float, bool]:
    """Update the coefficients v in place, with several Newton steps between two checks of the clock.

    Return the loss with the ridge term, and whether the columns were too nearly dependent for a Cholesky factor.
    """
    for _ in range(0, SETTINGS.max_steps, stop.steps):
        value, finished, dependent = newton.descend(loss, columns, separable, v, work, stop)
        if finished or clock.expired():
            break
    return value, dependent


def _newton_on_large_support(
    loss: losses.LossData,
    columns: Floats,
    separable: Separable,
    v: Floats,
    work: newton.Work,
    stop: newton.Stop,
    clock: Timer,
) -> tuple[float, bool]:
    """Do the same where one Hessian is so expensive that the clock must be checked while it is being formed."""
    value = newton.objective(loss, columns, separable, v, work)
    dependent = False
    stop = stop._replace(steps=1, has_hessian=True)
    with deadline.binding(clock), suppress(deadline.Expired):
        for step in range(SETTINGS.max_steps):
            if step == 0 or not loss.quadratic:
                newton.set_large_hessian(columns, separable, work)
            value, finished, dependent = newton.descend(loss, columns, separable, v, work, stop)
            if finished or clock.expired():
                break
    return value, dependent


def fit(
    design: Design,
    support: Ints,
    start: Floats,
    clock: Timer,
    target: float = np.inf,
    overlooked: float = SETTINGS.unreliable_fraction,
) -> Fit:
    """Minimise J0 on a support. Unpenalised columns are added to it, and penalised ones that end at 0 are removed.

    Args:
        start: the initial coefficients, one for each column of `support`.
        target: the fit is abandoned as soon as its quadratic model predicts that J0 will stay above this value.
        overlooked: that prediction is trusted if at most this fraction of the Newton step's curvature lies in rows
            where the step is too long for the model to hold. At 0 the prediction is a proof, by weak duality.
    """
    penalised = design.penalised[support]
    k = support.size
    size = int(np.count_nonzero(penalised))
    if k - size < design.always_included.size:
        absent = np.setdiff1d(design.always_included, support)
        return fit(
            design, np.append(support, absent), np.append(start, np.zeros(absent.size)), clock, target, overlooked
        )
    separable = Separable(*(part[support] for part in design.separable))
    v = np.minimum(np.maximum(start, separable.lower), separable.upper)
    columns = design.columns(support)
    work = newton.work(design.n_rows, k)
    work_per_step = (k * k + 1) * (design.n_rows + k)
    steps = int(min(SETTINGS.work_per_slice / work_per_step, SETTINGS.steps_per_slice))
    stop = newton.Stop(
        steps=steps,
        noise_level=design.noise,
        target=float(target - design.lambda0 * size),
        saturation_tolerance=overlooked,
    )
    minimise = _newton_on_small_support if steps > 1 else _newton_on_large_support
    value, dependent = minimise(design.loss.kernel_data, columns, separable, v, work, stop, clock)
    if dependent:
        value = stable.descend(design.loss.kernel_data, columns, separable, v, work, stop.noise_level, clock)
    if not v.all():
        in_support = (v != 0) | ~penalised
        support = support[in_support]
        v = v[in_support]
        size = int(np.count_nonzero(penalised[in_support]))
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
    """Fit the support of x, starting from x."""
    support = np.flatnonzero(((x != 0) | ~design.penalised) & design.usable)
    return fit(design, support, x[support], clock)


def evaluated(design: Design, fitted: Fit) -> Fit:
    """Recompute a fit's loss and derivatives on `design`. A fit to a copy with compressed rows needs this."""
    value, residual, curvature = design.derivatives(fitted.point(design.n_columns))
    value += float(design.separable.lambda2[fitted.support] @ fitted.coefficients**2) / 2
    return fitted._replace(j0=value + design.lambda0 * fitted.size, residual=residual, curvature=curvature, loss=value)

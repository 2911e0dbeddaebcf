"""Proximal gradient without momentum, compiled for a dense or sparse matrix.

The iterates are those of `plain`, but products involve only the columns that `screening` cannot rule out. Compiled code
cannot read the clock, so it counts its work in multiplications, and returns to Python after each time slice.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Design, Separable
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.matrix import Matrix, multiply
from brexbench.core.kernels.state import State
from brexbench.solvers.brex import screening
from brexbench.solvers.brex.descent import Descent, DescentOptions, StepRule, step_rule
from brexbench.solvers.brex.screening import StepScreen, list_movable
from brexbench.solvers.brex.updates import AnyPenalty, InterpretedPenalty, update

if TYPE_CHECKING:
    from brexbench.core.clock import Clock


class TimeSliceSettings(NamedTuple):
    """The settings of the time slices and of the progress trace. They do not affect the iterates."""

    # The multiplications between two checks of the clock and of Ctrl-C. More give a slower response to both.
    max_work: float = 5e7
    # With a callback, slices start short and grow by this factor, as a return to Python costs about one iteration.
    work_growth: int = 8
    # The trace gets a point whenever the total work has grown by this factor, which gives about 10 in each decade.
    trace_growth: float = 1.25
    # The room for trace points in one slice. At that growth, it is enough for a slice of `max_work`.
    max_trace_points: int = 100
    # The passes over the rows in one trial step cost as much as products with this many columns.
    row_pass_columns: int = 20


SETTINGS = TimeSliceSettings()


class _TimeSlice(State):
    """The work done in one call of the compiled loop, and the points that it adds to the trace."""

    work: float = 0.0
    max_work: float = SETTINGS.max_work
    earlier_work: float = 0.0  # in all earlier slices
    next_point_at: float = 0.0  # the total work at which the trace gets its next point
    n_points: int = 0
    point_work: Floats
    point_j0: Floats
    point_iterations: Ints


class _Run(State):
    """The problem, the iterate and the work arrays of the compiled loop."""

    A: Matrix
    loss: losses.LossData
    separable: Separable
    rule: StepRule
    screen: StepScreen
    slice: _TimeSlice
    x: Floats
    z: Floats  # Ax
    residual: Floats  # −∇F(z)
    curvature: Floats
    correlations: Floats  # Aᵀ·residual, up to date only for the movable coordinates
    trial: Floats  # the candidate for the next iterate
    change: Floats  # trial − x
    z_change: Floats  # A·change
    step: float = 0.0  # the last accepted step squared_norm
    iterations: int = 0


@kernel
def _record_trace_point(run: _Run, movable: Ints, loss: float) -> None:
    """Add J0 to the trace if a point is due. `loss` is F(Ax), and `movable` contains the support."""
    time_slice = run.slice
    work = time_slice.earlier_work + time_slice.work
    if work >= time_slice.next_point_at and time_slice.n_points < time_slice.point_j0.size:
        j0 = loss
        for j in movable:
            l0_term = run.separable.lambda0[j] if run.x[j] != 0.0 else 0.0
            j0 += l0_term + 0.5 * run.separable.lambda2[j] * run.x[j] ** 2
        time_slice.point_work[time_slice.n_points] = time_slice.work
        time_slice.point_j0[time_slice.n_points] = j0
        time_slice.point_iterations[time_slice.n_points] = run.iterations
        time_slice.n_points += 1
        time_slice.next_point_at = min(SETTINGS.trace_growth * work, work + SETTINGS.max_work)


@entry
def _begin_iteration(run: _Run) -> tuple[float, int]:
    """Evaluate the loss and screen the coordinates. Return F(Ax), and how many coordinates the next step may move."""
    loss = losses.evaluate(run.loss, run.z, run.residual, run.curvature)
    updates_before = run.screen.reference_updates
    count = list_movable(run.screen, run.A, run.x, run.residual, run.rule.growth * run.step, run.correlations)
    run.slice.work += (run.screen.reference_updates - updates_before) * run.A.values.size
    _record_trace_point(run, run.screen.movable[:count], loss)
    return loss, count


@entry
def _passes_descent_test(run: _Run, count: int, loss: float, step: float) -> bool:
    """Return whether the smooth part at `trial` is below its quadratic bound for this step. `loss` is F(Ax)."""
    movable = run.screen.movable[:count]
    squared_change = 0.0
    ridge = 0.0
    linear_decrease = 0.0
    for j in movable:
        run.change[j] = run.trial[j] - run.x[j]
        squared_change += run.change[j] ** 2
        ridge += run.separable.lambda2[j] * run.change[j] ** 2
        linear_decrease += run.correlations[j] * run.change[j]
    # F ≥ 0, so a step whose predicted decrease exceeds F itself fails the test, with no product needed.
    if linear_decrease - 0.5 * squared_change / step > loss and step > run.rule.safe:
        return False
    run.slice.work += (count + SETTINGS.row_pass_columns) * run.z.size + run.x.size
    if step <= run.rule.safe:
        return True
    multiply(run.A, movable, run.change, run.z_change)
    return 2.0 * losses.divergence(run.loss, run.z, run.z_change, run.curvature) + ridge <= squared_change / step


@entry
def _accept_trial(run: _Run, count: int, step: float, tolerance: float) -> bool:
    """Move x to `trial`. Return whether the move was short enough to count as convergence."""
    movable = run.screen.movable[:count]
    squared_change = 0.0
    squared_norm = 0.0
    for j in movable:
        run.x[j] = run.trial[j]
        squared_change += run.change[j] ** 2
        squared_norm += run.x[j] ** 2
    multiply(run.A, movable, run.x, run.z)
    run.iterations += 1
    if squared_change > 0.0:
        run.step = step
    return squared_change <= tolerance**2 * squared_norm


@entry
def _iterate(run: _Run, penalty: AnyPenalty, tolerance: float, last_iteration: int) -> bool:
    """Iterate until convergence, `last_iteration`, or the end of the time slice. Return whether x has converged."""
    x = run.x
    while run.iterations < last_iteration and run.slice.work < run.slice.max_work:
        loss, count = _begin_iteration(run)
        step = run.rule.growth * run.step
        while True:
            for j in run.screen.movable[:count]:
                gradient_step = x[j] + step * (run.correlations[j] - run.separable.lambda2[j] * x[j])
                run.trial[j] = update(penalty, j, gradient_step, step)
            if _passes_descent_test(run, count, loss, step):
                break
            step *= run.rule.reduction
        if _accept_trial(run, count, step, tolerance):
            return True
    return False


class ScreenedDescent(Descent):
    """Proximal gradient for a matrix, with screening."""

    def __init__(self, design: Design, options: DescentOptions, clock: "Clock") -> None:
        super().__init__(design, options, clock)
        z, residual, curvature, z_change = np.zeros((4, design.n_rows))
        correlations, trial, change = np.zeros((3, design.n_columns))
        self._loss = design.loss.first_order()
        self._run = _Run(
            A=design.matrix,
            loss=self._loss.kernel_data,
            separable=design.separable,
            rule=step_rule(design, options.step),
            screen=screening.new_screen(design),
            slice=_TimeSlice(
                point_work=np.zeros(SETTINGS.max_trace_points),
                point_j0=np.zeros(SETTINGS.max_trace_points),
                point_iterations=np.zeros(SETTINGS.max_trace_points, np.int64),
            ),
            x=self.x,
            z=z,
            residual=residual,
            curvature=curvature,
            correlations=correlations,
            trial=trial,
            change=change,
            z_change=z_change,
        )

    def restart(self, x: Floats) -> None:
        super().restart(x)
        run = self._run
        run.step = run.rule.first
        run.z[:] = self.design.times(self.x)
        losses.evaluate(self.design.loss.kernel_data, run.z, run.screen.reference_residual, run.curvature)
        run.screen.reference_correlations[:] = self.design.correlations(run.screen.reference_residual)

    def minimise(
        self, penalty: AnyPenalty | InterpretedPenalty, tolerance: float, max_iterations: float = math.inf
    ) -> str:
        assert not isinstance(penalty, InterpretedPenalty)
        screening.set_thresholds(self._run.screen, penalty, self.design.lambda0)
        return super().minimise(penalty, tolerance, max_iterations)

    def _advance(self, penalty: AnyPenalty, tolerance: float, last_iteration: int) -> bool:
        time_slice = self._run.slice
        time_slice.work = 0.0
        time_slice.n_points = 0
        if self.clock.watched:  # short first slices let a callback stop even a brief run
            time_slice.max_work = min(SETTINGS.work_growth * time_slice.earlier_work + 1, SETTINGS.max_work)
        began = self.clock.elapsed()
        converged = _iterate(self._run, penalty, tolerance, last_iteration)
        self.iterations = self._run.iterations
        # The times of the slice's trace points are interpolated from their work.
        seconds_per_work = (self.clock.elapsed() - began) / max(time_slice.work, 1.0)
        for k in range(time_slice.n_points):
            seconds = began + seconds_per_work * float(time_slice.point_work[k])
            self._report(float(time_slice.point_j0[k]), int(time_slice.point_iterations[k]), seconds)
        time_slice.earlier_work += time_slice.work
        return converged

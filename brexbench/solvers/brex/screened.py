"""The iterates of `plain` without momentum, compiled for a matrix. Products cost only the coordinates that can move."""

import math
from typing import TYPE_CHECKING

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Design, Separable
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.matrix import Matrix, multiply
from brexbench.core.kernels.state import State
from brexbench.solvers.brex import screening
from brexbench.solvers.brex.descent import Descent, DescentOptions, Steps, steps_for
from brexbench.solvers.brex.screening import Screen, list_movable
from brexbench.solvers.brex.updates import AnyPenalty, update

if TYPE_CHECKING:
    from brexbench.core.clock import Clock

# Multiplications between two looks at the clock and at Ctrl-C.
_SLICE = 5e7
# A slice's trace has a point each time the run's work has grown by this factor, so it has about 10 for each decade.
_TRACE_GROWTH = 1.25
_TRACE_POINTS = 100
# Each return to Python costs as much as a cheap iteration, so a watched run's slices grow this fast.
_SLICE_GROWTH = 8
# The passes over the rows in one trial step cost as much as this many columns.
_ROW_PASSES = 20


class _Slice(State):
    """A stretch of counted work, and its trace."""

    work: float = 0.0
    pause: float = _SLICE
    earlier_work: float = 0.0
    due: float = 0.0  # the work in all at which the trace gets its next point
    points: int = 0
    point_work: Floats
    point_j0: Floats
    point_iterations: Ints


class _Run(State):
    A: Matrix
    loss: losses.Rows
    separable: Separable
    steps: Steps
    screen: Screen
    slice: _Slice
    x: Floats
    z: Floats  # Ax
    residual: Floats  # −∇F(z)
    curvature: Floats
    c: Floats  # Aᵀ·residual
    trial: Floats
    change: Floats
    z_change: Floats
    step: float = 0.0
    iterations: int = 0


@kernel
def _note_j0(run: _Run, movable: Ints, value: float) -> None:
    """Add J0 to the trace, if a point is due. `value` is F, and `movable` holds the support."""
    s = run.slice
    work = s.earlier_work + s.work
    if work >= s.due and s.points < s.point_j0.size:
        for j in movable:
            value += run.separable.lambda0[j] * (run.x[j] != 0.0) + 0.5 * run.separable.lambda2[j] * run.x[j] ** 2
        s.point_work[s.points] = s.work
        s.point_j0[s.points] = value
        s.point_iterations[s.points] = run.iterations
        s.points += 1
        s.due = min(_TRACE_GROWTH * work, work + _SLICE)


@entry
def _begin_iteration(run: _Run) -> tuple[float, int]:
    """Return F, and how many coordinates the next step may move."""
    value = losses.evaluate(run.loss, run.z, run.residual, run.curvature)
    renewals = run.screen.renewals
    count = list_movable(run.screen, run.A, run.x, run.residual, run.steps.growth * run.step, run.c)
    run.slice.work += (run.screen.renewals - renewals) * run.A.values.size
    _note_j0(run, run.screen.listed[:count], value)
    return value, count


@entry
def _is_accepted(run: _Run, count: int, value: float, step: float) -> bool:
    """Whether the smooth part at `trial` is below its quadratic bound for this step. `value` is F at x."""
    movable = run.screen.listed[:count]
    length = 0.0
    ridge = 0.0
    descent = 0.0
    for j in movable:
        run.change[j] = run.trial[j] - run.x[j]
        length += run.change[j] ** 2
        ridge += run.separable.lambda2[j] * run.change[j] ** 2
        descent += run.c[j] * run.change[j]
    # F ≥ 0, so a step whose promised descent exceeds F itself fails the test, with no product needed.
    if descent - 0.5 * length / step > value and step > run.steps.safe:
        return False
    run.slice.work += (count + _ROW_PASSES) * run.z.size + run.x.size
    if step <= run.steps.safe:
        return True
    multiply(run.A, movable, run.change, run.z_change)
    return 2.0 * losses.divergence(run.loss, run.z, run.z_change, run.curvature) + ridge <= length / step


@entry
def _move(run: _Run, count: int, step: float, tolerance: float) -> bool:
    """Go to `trial`. Return whether that was a short enough way to stop."""
    movable = run.screen.listed[:count]
    length = 0.0
    size = 0.0
    for j in movable:
        run.x[j] = run.trial[j]
        length += run.change[j] ** 2
        size += run.x[j] ** 2
    multiply(run.A, movable, run.x, run.z)
    run.iterations += 1
    if length > 0.0:
        run.step = step
    return length <= tolerance**2 * size


@entry
def _iterate(run: _Run, penalty: AnyPenalty, tolerance: float, last: int) -> bool:
    """Step until convergence (True), iteration `last`, or the end of the slice."""
    x = run.x
    while run.iterations < last and run.slice.work < run.slice.pause:
        value, count = _begin_iteration(run)
        step = run.steps.growth * run.step
        while True:
            for j in run.screen.listed[:count]:
                run.trial[j] = update(penalty, j, x[j] + step * (run.c[j] - run.separable.lambda2[j] * x[j]), step)
            if _is_accepted(run, count, value, step):
                break
            step *= run.steps.cut
        if _move(run, count, step, tolerance):
            return True
    return False


class ScreenedDescent(Descent):
    def __init__(self, design: Design, options: DescentOptions, clock: "Clock") -> None:
        super().__init__(design, options, clock)
        points = np.zeros((2, _TRACE_POINTS))
        z, residual, curvature, z_change = np.zeros((4, design.rows))
        c, trial, change = np.zeros((3, design.size))
        self._run = _Run(
            A=design.matrix,
            loss=design.loss.rows,
            separable=design.separable,
            steps=steps_for(design, options.step),
            screen=screening.new_screen(design),
            slice=_Slice(point_work=points[0], point_j0=points[1], point_iterations=np.zeros(_TRACE_POINTS, np.int64)),
            x=self.x,
            z=z,
            residual=residual,
            curvature=curvature,
            c=c,
            trial=trial,
            change=change,
            z_change=z_change,
        )

    def restart(self, x: Floats) -> None:
        super().restart(x)
        run = self._run
        run.step = run.steps.first
        run.z[:] = self.design.times(self.x)
        losses.evaluate(self.design.loss.rows, run.z, run.screen.reference_residual, run.curvature)
        run.screen.reference_c[:] = self.design.correlations(run.screen.reference_residual)

    def minimise(self, penalty: AnyPenalty, tolerance: float, most: float = math.inf) -> str:
        screening.prepare(self._run.screen, penalty, self.design.lambda0)
        return super().minimise(penalty, tolerance, most)

    def _advance(self, penalty: AnyPenalty, tolerance: float, last: int) -> bool:
        s = self._run.slice
        s.work = 0.0
        s.points = 0
        if self.clock.watched:  # slices start short and grow, so that a callback can stop even a brief run
            s.pause = min(_SLICE_GROWTH * s.earlier_work + 1, _SLICE)
        began = self.clock.elapsed()
        converged = _iterate(self._run, penalty, tolerance, last)
        self.iterations = self._run.iterations
        # A kernel cannot read the clock, so the times of its points are interpolated by work.
        pace = (self.clock.elapsed() - began) / max(s.work, 1.0)
        for k in range(s.points):
            self._report(float(s.point_j0[k]), int(s.point_iterations[k]), began + pace * float(s.point_work[k]))
        s.earlier_work += s.work
        return converged

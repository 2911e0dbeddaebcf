"""Proximal gradient as the paper states it, with whole products. It takes any operator, and can have momentum."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.solvers.brex.descent import Descent, DescentOptions, steps_for
from brexbench.solvers.brex.updates import AnyPenalty, update_all

if TYPE_CHECKING:
    from brexbench.core.clock import Clock

# Momentum assumes a steady step, so with it a step grows by at most this factor an iteration.
_STEADY_GROWTH = 1.05


class _Point(NamedTuple):
    x: Floats
    z: Floats  # Ax
    loss: float
    residual: Floats  # −∇F(z)
    curvature: Floats


class PlainDescent(Descent):
    """The momentum is FISTA's (Beck and Teboulle, 2009). It is dropped whenever a step would raise the objective."""

    def __init__(self, design: Design, options: DescentOptions, clock: "Clock", momentum: bool) -> None:
        super().__init__(design, options, clock)
        self._momentum = momentum
        self._steps = steps_for(design, options.step)
        self._growth = min(self._steps.growth, _STEADY_GROWTH) if momentum else self._steps.growth

    def restart(self, x: Floats) -> None:
        super().restart(x)
        self._step = self._steps.first
        self._now = self._before = self._point(self.x.copy())

    def minimise(self, penalty: AnyPenalty, tolerance: float, most: float = math.inf) -> str:
        self._inertia = 1.0
        self._objective = math.inf
        return super().minimise(penalty, tolerance, most)

    def _point(self, x: Floats, z: Floats | None = None) -> _Point:
        z = self.design.times(x) if z is None else z
        residual, curvature = np.empty((2, z.size))
        return _Point(x, z, losses.evaluate(self.design.loss.rows, z, residual, curvature), residual, curvature)

    def _extrapolated(self, weight: float) -> _Point:
        now, before = self._now, self._before
        x = now.x + weight * (now.x - before.x)
        if self.design.loss.nonnegative:  # F is not defined below 0
            return self._point(np.maximum(x, 0.0))
        return self._point(x, now.z + weight * (now.z - before.z))

    def _proximal_step(self, penalty: AnyPenalty, at: _Point) -> _Point:
        """x⁺ = prox(x − step·gradient), with the first step at which the smooth part is below its quadratic bound."""
        design = self.design
        lambda2 = design.separable.lambda2
        c = design.correlations(at.residual)
        step = self._growth * self._step
        x = np.empty(design.size)
        while True:
            update_all(penalty, at.x, c, lambda2, step, x)
            z = design.times(x)
            change = x - at.x
            length = float(change @ change)
            excess = (
                2 * losses.divergence_at(design.loss.rows, at.z, z - at.z, at.curvature) + lambda2 * change @ change
            )
            if step <= self._steps.safe or excess <= length / step:
                break
            step *= self._steps.cut
        if length > 0:
            self._step = step
        return self._point(x, z)

    def _advance(self, penalty: AnyPenalty, tolerance: float, last: int) -> bool:
        if self.iterations >= last:
            return False
        self._report(self.j0(self._now.loss), self.iterations)
        self.iterations += 1
        inertia = (1 + math.sqrt(1 + 4 * self._inertia**2)) / 2
        weight = (self._inertia - 1) / inertia
        new = self._proximal_step(penalty, self._extrapolated(weight) if weight else self._now)
        if self._momentum:
            objective = new.loss + float(self.design.separable.lambda2 * new.x @ new.x) / 2 + penalty.value(new.x)
            if weight and objective > self._objective:
                self._inertia = 1.0
                return False
            self._inertia, self._objective = inertia, objective
        self._before, self._now = self._now, new
        self.x[:] = new.x
        return bool(np.linalg.norm(new.x - self._before.x) <= tolerance * np.linalg.norm(new.x))

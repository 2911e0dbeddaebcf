"""Proximal gradient with backtracking, as the paper states it.

Each iteration takes full products with A and Aᵀ, so A may be any operator. The optional momentum is that of FISTA
(Beck and Teboulle, 2009), with an adaptive restart whenever a step would raise the objective.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from brexbench.core import losses
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.solvers.brex.descent import SETTINGS, Descent, DescentOptions, step_rule
from brexbench.solvers.brex.updates import AnyPenalty, InterpretedPenalty, update_all

if TYPE_CHECKING:
    from brexbench.core.clock import Clock


class _Iterate(NamedTuple):
    """A point x, with the loss F and its derivatives there."""

    x: Floats
    z: Floats  # Ax
    loss: float  # F(z)
    residual: Floats  # −∇F(z)
    curvature: Floats  # the second derivative of F in each row


class PlainDescent(Descent):
    """Proximal gradient for any operator, with or without momentum."""

    def __init__(self, design: Design, options: DescentOptions, clock: "Clock", momentum: bool) -> None:
        super().__init__(design, options, clock)
        self._loss = design.loss.first_order()
        self._momentum = momentum
        self._rule = step_rule(design, options.step)
        self._growth = min(self._rule.growth, SETTINGS.max_growth_with_momentum) if momentum else self._rule.growth

    def restart(self, x: Floats) -> None:
        super().restart(x)
        self._step = self._rule.first
        self._current = self._previous = self._evaluate(self.x.copy())

    def minimise(
        self, penalty: AnyPenalty | InterpretedPenalty, tolerance: float, max_iterations: float = math.inf
    ) -> str:
        self._t = 1.0  # FISTA's sequence t_k. At 1 there is no extrapolation.
        self._objective = math.inf
        return super().minimise(penalty, tolerance, max_iterations)

    def _evaluate(self, x: Floats, z: Floats | None = None) -> _Iterate:
        z = self.design.times(x) if z is None else z
        residual, curvature = np.empty((2, z.size))
        return _Iterate(x, z, losses.evaluate(self._loss.kernel_data, z, residual, curvature), residual, curvature)

    def _extrapolated(self, weight: float) -> _Iterate:
        current, previous = self._current, self._previous
        x = current.x + weight * (current.x - previous.x)
        if self.design.loss.nonnegative:  # F is not defined below 0
            return self._evaluate(np.maximum(x, 0.0))
        return self._evaluate(x, current.z + weight * (current.z - previous.z))

    def _proximal_step(self, penalty: AnyPenalty | InterpretedPenalty, origin: _Iterate) -> _Iterate:
        """Return x⁺ = prox(x − step·gradient), for the first step size that passes the descent test.

        The test is that the smooth part at x⁺ exceeds its linearisation at x by at most ‖x⁺ − x‖²/(2·step).
        """
        design = self.design
        lambda2 = design.separable.lambda2
        correlations = design.correlations(origin.residual)
        step = self._growth * self._step
        x = np.empty(design.n_columns)
        while True:
            if isinstance(penalty, InterpretedPenalty):
                x = penalty.prox(origin.x + step * (correlations - lambda2 * origin.x), step)
            else:
                update_all(penalty, origin.x, correlations, lambda2, step, x)
            z = design.times(x)
            change = x - origin.x
            squared_change = float(change @ change)
            divergence = losses.divergence_at(self._loss.kernel_data, origin.z, z - origin.z, origin.curvature)
            if step <= self._rule.safe or 2 * divergence + lambda2 * change @ change <= squared_change / step:
                break
            step *= self._rule.reduction
        if squared_change > 0:
            self._step = step
        return self._evaluate(x, z)

    def _advance(self, penalty: AnyPenalty | InterpretedPenalty, tolerance: float, last_iteration: int) -> bool:
        if self.iterations >= last_iteration:
            return False
        self._report(self.j0(self._current.loss), self.iterations)
        self.iterations += 1
        next_t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
        weight = (self._t - 1) / next_t
        new = self._proximal_step(penalty, self._extrapolated(weight) if weight else self._current)
        if self._momentum:
            objective = new.loss + float(self.design.separable.lambda2 * new.x @ new.x) / 2 + penalty.value(new.x)
            if weight and objective > self._objective:  # discard the step, and restart the momentum
                self._t = 1.0
                return False
            self._t, self._objective = next_t, objective
        self._previous, self._current = self._current, new
        self.x[:] = new.x
        return bool(np.linalg.norm(new.x - self._previous.x) <= tolerance * np.linalg.norm(new.x))

"""What the paper's methods need of a descent: to minimise the smooth part plus a penalty, from where it stands."""

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from brexbench.core import operators
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.schema import Count, Positive, Settings

if TYPE_CHECKING:
    from brexbench.core.clock import Clock

# A step this share of 1/L is safe in spite of the error in L, which is found to the second number.
_SAFE_SHARE, _LIPSCHITZ_ERROR = 0.99, 1e-6
# Backtracking starts this many times above a typical column's own step, so that the first step may be a long one.
_FIRST_STEP = 1024
# By rule: what multiplies the step at each iteration, and after each trial that fails. `shrinking` is GlobalBioIm's.
_STEP_RULES = {"backtracking": (2.0, 0.5), "shrinking": (1.0, 1 / 1.1), "fixed": (1.0, 1.0)}


class DescentOptions(Settings):
    step: Literal["backtracking", "shrinking", "fixed"] = "backtracking"
    tolerance: Positive = 1e-7
    max_iterations: Count = 1_000_000
    start: Any = None


class Steps(NamedTuple):
    first: float
    safe: float  # no step up to this needs a test
    growth: float
    cut: float


def _lipschitz(design: Design) -> float:
    """λ2 + the largest eigenvalue of Aᵀ·diag(largest f″)·A."""
    weights = design.loss.largest_curvature()
    if design.size < 3 or not (design.curvatures > design.separable.lambda2).any():
        return float(design.curvatures.sum())

    def times(v: Floats) -> Floats:
        return design.correlations(weights * design.times(v))

    return operators.largest_eigenvalue(times, design.size, _LIPSCHITZ_ERROR) + float(design.separable.lambda2.max())


def steps_for(design: Design, rule: str) -> Steps:
    # The trace bounds L from above at no cost, so every step below its inverse is safe.
    safe = _SAFE_SHARE / ((_lipschitz(design) if rule == "fixed" else float(design.curvatures.sum())) or 1.0)
    first = safe if rule == "fixed" else 2.0 ** math.ceil(math.log2(_FIRST_STEP * design.size * safe))
    return Steps(first, safe, *_STEP_RULES[rule])


class Descent:
    """A point x, and a way to improve it. It begins with `restart`.

    Attributes:
        iterations: so far. No call goes beyond `max_iterations` in all.
        j0_in_hand: of a point that the caller keeps, and would return while x is worse.
    """

    def __init__(self, design: Design, options: DescentOptions, clock: "Clock") -> None:
        self.design = design
        self.max_iterations = options.max_iterations
        self.clock = clock
        self.x = np.zeros(design.size)
        self.iterations = 0
        self.j0_in_hand = math.inf

    def restart(self, x: Floats) -> None:
        """Go on from x, as if for the first time."""
        self.x[:] = x

    def minimise(self, penalty: Any, tolerance: float, most: float = math.inf) -> str:
        """Iterate until ‖x⁺ − x‖ ≤ tolerance·‖x⁺‖, or for `most` iterations, and return the status."""
        last = int(min(self.iterations + most, self.max_iterations))
        while not self.clock.expired():
            converged = self._advance(penalty, tolerance, last)
            if self.clock.stopped:
                break
            if converged:
                return "converged"
            if self.iterations >= last:
                return "iteration_limit"
        return "time_limit"

    def is_spent(self) -> bool:
        return self.iterations >= self.max_iterations

    def _advance(self, penalty: Any, tolerance: float, last: int) -> bool:
        """Do a short stretch of work, but none after iteration `last`. Return whether x has converged."""
        raise NotImplementedError

    def j0(self, loss: float | None = None, among: Ints | None = None) -> float:
        """J0 at x. It is quicker if F there is known to be `loss`, or the support to lie `among` some coordinates."""
        separable = self.design.separable
        support = np.flatnonzero(self.x != 0) if among is None else among[self.x[among] != 0]
        loss = self.design.derivatives(self.x)[0] if loss is None else loss
        return loss + float(separable.lambda0[support].sum() + separable.lambda2[support] @ self.x[support] ** 2 / 2)

    def _report(self, j0: float, iterations: int, seconds: float | None = None) -> None:
        self.clock.report(min(j0, self.j0_in_hand), seconds=seconds, iterations=iterations)

"""Least squares: f(z) = (z − y)²/2."""

from typing import Self

import numpy as np

from brexbench.core import accurate
from brexbench.core.accurate import gamma
from brexbench.core.kernels.jit import Floats, kernel
from brexbench.core.losses.base import EXACT_SPREAD, Kernels, Loss, Rows


@kernel
def _evaluate(rows: Rows, z: Floats, residual: Floats, curvature: Floats) -> float:
    y = rows.y
    w = rows.weights
    total = 0.0
    for m in range(z.size):
        miss = y[m] - z[m] - rows.offset[m]
        residual[m] = w[m] * miss
        curvature[m] = w[m]
        total += 0.5 * w[m] * miss * miss
    return total


@kernel
def _conjugate(rows: Rows, u: Floats, terms: Floats) -> float:
    """u·y − u²/2w."""
    size = 0.0
    for m in range(u.size):
        linear = u[m] * rows.y[m]
        square = 0.5 * u[m] * u[m] / rows.weights[m]
        terms[m] = linear - square
        size += abs(linear) + square
    return gamma(0) * size


@kernel
def _strain(rows: Rows, m: int, z: float, residual: float, change: float) -> float:
    return 0.0


@kernel
def _divergence(rows: Rows, z: Floats, change: Floats, curvature: Floats) -> float:
    total = 0.0
    for m in range(z.size):
        total += 0.5 * curvature[m] * change[m] * change[m]
    return total


class LeastSquares(Loss):
    name = "ls"
    kernels = Kernels(_evaluate, _conjugate, _strain, _divergence)
    convex_inverse_curvature = True
    quadratic = True

    @staticmethod
    def mean(z: Floats, background: float = 0.0) -> Floats:
        return z

    def value(self, z: Floats) -> float:
        miss = z - (self.y - self.offset)
        return float((self.weights * miss) @ miss) / 2

    def largest_curvature(self) -> Floats:
        return self.weights

    def best_constant(self) -> float:
        y = self.y - self.offset
        return float(np.clip(np.average(y, weights=self.weights), y.min(), y.max()))

    def noise(self) -> float:
        return float(self.weights @ (EXACT_SPREAD * (self.y - self.offset)) ** 2) / 2

    def folded(self) -> tuple[Self, tuple[Floats, ...]]:
        return type(self)(np.zeros(self.y.size), self.weights), (self.offset, -self.y)

    def centred(self, intercept: bool) -> tuple[Self, float]:
        """The offset and the mean go into y, each entry of which is then off by a few ε of its own size."""
        centre = self.best_constant() if intercept else 0.0
        difference, lost = accurate.two_sum(self.y, -self.offset)
        return type(self)((difference - centre) + lost, self.weights), centre

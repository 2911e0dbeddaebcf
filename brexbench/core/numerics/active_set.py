"""A convex quadratic in a box, by an active-set method that factors anew at each step, and so keeps its digits."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import deadline

Mask = NDArray[np.bool_]


def minimise(
    start: Floats,
    lower: Floats,
    upper: Floats,
    descent: Callable[[Floats], Floats],
    newton: Callable[[Floats, Mask], Floats],
    least: float = 0.0,
) -> Floats:
    """The minimiser. A variable that ends on a bound has exactly its value.

    Args:
        descent: the negative gradient at a point, for columns of length 1.
        newton: the step from a point to the minimiser over the variables that move.
        least: a variable leaves its bound for a descent above this.
    """
    x = start.copy()
    moving = (lower < x) & (x < upper)
    barred = np.zeros(x.size, bool)  # those that only rounding error had sent off their bounds
    for _ in range(4 * x.size + 2):  # a variable seldom enters twice, so this only ends a cycle
        deadline.check()
        step = np.zeros(x.size)
        if moving.any():
            step[moving] = newton(x, moving)
        ends = np.where(step > 0, upper, lower)
        room = np.divide(ends - x, step, out=np.full(x.size, np.inf), where=step != 0)
        blocker = int(np.argmin(room))
        x = np.clip(x + min(room[blocker], 1.0) * step, lower, upper)
        if room[blocker] < 1:
            x[blocker] = ends[blocker]
            moving[blocker] = False
            barred[blocker] = room[blocker] == 0
            continue
        slopes = descent(x)
        gains = np.abs(slopes) * (~moving & ~barred & np.where(slopes > 0, x < upper, x > lower))
        if not gains.max() > least:
            break
        moving[np.argmax(gains)] = True
    return x


def least_squares(B: Floats, b: Floats, start: Floats, lower: Floats, upper: Floats, rcond: float) -> Floats:
    """The x in the box that minimises ‖B(x − start) − b‖. With unit columns, directions below `rcond` are noise."""
    lengths = np.linalg.norm(B, axis=0) + 1e-150
    unit = B / lengths

    def residual(x: Floats) -> Floats:
        return b - B @ (x - start)

    def newton(x: Floats, moving: Mask) -> Floats:
        return np.linalg.lstsq(unit[:, moving], residual(x), rcond=rcond)[0] / lengths[moving]

    return minimise(start, lower, upper, lambda x: residual(x) @ unit, newton, rcond / 100 * float(np.linalg.norm(b)))

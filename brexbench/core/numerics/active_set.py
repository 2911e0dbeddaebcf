"""A primal active-set method for a convex quadratic in a box, which favours accuracy over speed.

The caller solves each Newton system afresh, typically by an orthogonal factorisation. `box_qp` is the faster method for
well-conditioned problems. See Nocedal and Wright, "Numerical Optimization", chapter 16.
"""

from collections.abc import Callable

import numpy as np

from brexbench.core.kernels.jit import Floats, Mask
from brexbench.core.numerics import deadline


def minimise(
    start: Floats,
    lower: Floats,
    upper: Floats,
    negative_gradient: Callable[[Floats], Floats],
    newton_step: Callable[[Floats, Mask], Floats],
    tolerance: float = 0.0,
) -> Floats:
    """Return the minimiser. A variable that ends at a bound has exactly that bound's value.

    Args:
        start: a point in the box.
        lower, upper: the box.
        negative_gradient: returns the negative gradient at a point, scaled as if the columns had norm 1.
        newton_step: given a point and a mask of the free variables, returns the step to the minimiser over those.
        tolerance: a variable is released from its bound only if its negative gradient exceeds this in magnitude.
    """
    x = start.copy()
    free = (lower < x) & (x < upper)
    barred = np.zeros(x.size, bool)  # variables that were released only because of rounding error
    for _ in range(4 * x.size + 2):  # a variable seldom enters twice, so this only ends a cycle
        deadline.check()
        step = np.zeros(x.size)
        if free.any():
            step[free] = newton_step(x, free)
        bounds = np.where(step > 0, upper, lower)
        max_steps = np.divide(bounds - x, step, out=np.full(x.size, np.inf), where=step != 0)
        blocking = int(np.argmin(max_steps))
        x = np.clip(x + min(max_steps[blocking], 1.0) * step, lower, upper)
        if max_steps[blocking] < 1:
            x[blocking] = bounds[blocking]
            free[blocking] = False
            barred[blocking] = max_steps[blocking] == 0
            continue
        slopes = negative_gradient(x)
        releasable = ~free & ~barred & np.where(slopes > 0, x < upper, x > lower)
        violations = np.abs(slopes) * releasable  # a NaN in any slope ends the loop
        if not violations.max() > tolerance:
            break
        free[np.argmax(violations)] = True
    return x


def least_squares(B: Floats, b: Floats, start: Floats, lower: Floats, upper: Floats, rcond: float) -> Floats:
    """Return the x in the box that minimises ‖B(x − start) − b‖.

    With the columns scaled to norm 1, singular values below `rcond` times the largest are treated as 0.
    """
    norms = np.linalg.norm(B, axis=0) + 1e-150
    unit = B / norms

    def residual(x: Floats) -> Floats:
        return b - B @ (x - start)

    def newton_step(x: Floats, free: Mask) -> Floats:
        return np.linalg.lstsq(unit[:, free], residual(x), rcond=rcond)[0] / norms[free]

    return minimise(
        start, lower, upper, lambda x: residual(x) @ unit, newton_step, rcond / 100 * float(np.linalg.norm(b))
    )

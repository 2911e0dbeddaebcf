"""A compiled primal active-set method for a small convex quadratic program (QP) in a box.

It keeps a Cholesky factor of the Hessian on the free variables, and updates it as variables are freed and fixed.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels import cholesky
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.vectors import add_scaled


class Work(NamedTuple):
    """The Hessian of a QP and the workspace for solving it. The arrays may be larger than the QP."""

    hessian: Floats
    factor: Floats
    order: Ints  # the free variables, in the order of the factor
    factored: Ints  # whether each variable is in the factor
    direction: Floats
    scratch: Floats  # for cholesky.remove


def work(size: int) -> Work:
    """Allocate the workspace for up to `size` variables."""
    hessian, factor = np.empty((2, size, size))
    order, factored = np.empty((2, size), np.int64)
    direction, scratch = np.empty((2, size))
    return Work(hessian, factor, order, factored, direction, scratch)


@kernel
def minimise(w: Work, lower: Floats, upper: Floats, v: Floats, c: Floats) -> bool:
    """Move v to the minimiser, and return whether the factorisation met a linearly dependent variable.

    On entry and on return, c is the negative gradient at v.
    """
    H = w.hessian
    R = w.factor
    order = w.order
    k = v.size
    n = 0
    at_face_minimum = False
    dependent = False
    for j in range(k):
        w.factored[j] = 0
    for _ in range(10 * k + 10):  # a variable seldom enters twice, so this only ends a cycle that rounding causes
        # Among the variables at a bound, find the one that violates the optimality conditions most.
        worst = 0.0
        entering = -1
        for j in range(k):
            if not w.factored[j] and ((c[j] > 0.0 and v[j] < upper[j]) or (c[j] < 0.0 and v[j] > lower[j])):
                score = c[j] * c[j] / (H[j, j] + 1e-200)
                if score > worst:
                    worst = score
                    entering = j
        # Factor in the interior variables. Release the entering one only once the free variables are optimal.
        for j in range(k):
            if not w.factored[j] and (lower[j] < v[j] < upper[j] or (at_face_minimum and j == entering)):
                for i in range(n):
                    w.direction[i] = H[j, order[i]]
                dependent |= cholesky.append(R, w.direction[:n], H[j, j])
                order[n] = j
                w.factored[j] = 1
                n += 1
        if at_face_minimum and entering < 0:
            break
        # Compute the Newton direction, and shorten the step to the first bound that blocks it (the ratio test).
        d = w.direction[:n]
        for i in range(n):
            d[i] = c[order[i]]
        cholesky.forward(R, d)
        cholesky.backward(R, d)
        step = 1.0
        blocking = -1
        for i in range(n):
            distance = (upper if d[i] > 0.0 else lower)[order[i]] - v[order[i]]
            if abs(distance) < step * abs(d[i]):
                step = distance / d[i]
                blocking = i
        if blocking >= 0 and step == 0.0 and at_face_minimum and order[blocking] == entering:
            break  # The violation was rounding noise.
        for i in range(n):
            j = order[i]
            end = upper[j] if d[i] > 0.0 else lower[j]
            new = end if i == blocking else min(max(v[j] + step * d[i], lower[j]), upper[j])
            add_scaled(c, v[j] - new, H[j])
            v[j] = new
        at_face_minimum = blocking < 0
        if not at_face_minimum:
            w.factored[order[blocking]] = 0
            cholesky.remove(R, n, blocking, w.scratch)
            n -= 1
            for i in range(blocking, n):
                order[i] = order[i + 1]
    return dependent

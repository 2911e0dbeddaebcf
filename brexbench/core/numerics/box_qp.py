"""A small convex quadratic in a box, by an active-set method that updates one Cholesky factor."""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels import cholesky
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.vectors import add_scaled


class Work(NamedTuple):
    """The arrays of a problem. They may be larger than it."""

    hessian: Floats
    factor: Floats
    order: Ints  # the factor's variables
    factored: Ints  # whether each variable is in the factor
    direction: Floats
    lost: Floats  # scratch for cholesky.remove


def work(size: int) -> Work:
    hessian, factor = np.empty((2, size, size))
    order, factored = np.empty((2, size), np.int64)
    direction, lost = np.empty((2, size))
    return Work(hessian, factor, order, factored, direction, lost)


@kernel
def minimise(w: Work, lower: Floats, upper: Floats, v: Floats, c: Floats) -> bool:
    """Move v to the minimiser, and keep c as the negative gradient there. Return whether a pivot was unreliable."""
    H = w.hessian
    R = w.factor
    order = w.order
    k = v.size
    n = 0
    settled = False
    dependent = False
    for j in range(k):
        w.factored[j] = 0
    for _ in range(10 * k + 10):  # a variable seldom enters twice, so this only ends a cycle that rounding causes
        worst = 0.0
        entering = -1
        for j in range(k):
            if not w.factored[j] and ((c[j] > 0.0 and v[j] < upper[j]) or (c[j] < 0.0 and v[j] > lower[j])):
                score = c[j] * c[j] / (H[j, j] + 1e-200)
                if score > worst:
                    worst = score
                    entering = j
        for j in range(k):
            if not w.factored[j] and (lower[j] < v[j] < upper[j] or (settled and j == entering)):
                for i in range(n):
                    w.direction[i] = H[j, order[i]]
                dependent |= cholesky.append(R, w.direction[:n], H[j, j])
                order[n] = j
                w.factored[j] = 1
                n += 1
        if settled and entering < 0:
            break
        d = w.direction[:n]
        for i in range(n):
            d[i] = c[order[i]]
        cholesky.forward(R, d)
        cholesky.backward(R, d)
        step = 1.0
        blocker = -1
        for i in range(n):
            room = (upper if d[i] > 0.0 else lower)[order[i]] - v[order[i]]
            if abs(room) < step * abs(d[i]):
                step = room / d[i]
                blocker = i
        if blocker >= 0 and step == 0.0 and settled and order[blocker] == entering:
            break  # The violation was rounding noise.
        for i in range(n):
            j = order[i]
            end = upper[j] if d[i] > 0.0 else lower[j]
            new = end if i == blocker else min(max(v[j] + step * d[i], lower[j]), upper[j])
            add_scaled(c, v[j] - new, H[j])
            v[j] = new
        settled = blocker < 0
        if not settled:
            w.factored[order[blocker]] = 0
            cholesky.remove(R, n, blocker, w.lost)
            n -= 1
            for i in range(blocker, n):
                order[i] = order[i + 1]
    return dependent

"""The best coefficients on a given support, in the box: Newton steps, each a small box-constrained QP."""

from typing import NamedTuple

import numpy as np

from brexbench.kernels import cholesky
from brexbench.kernels.jit import Floats, Ints, entry, kernel
from brexbench.kernels.vectors import add_scaled, dot
from brexbench.model import losses
from brexbench.model.design import Design
from brexbench.search.clock import Clock


class Fit(NamedTuple):
    """A fitted support. It includes `design.always`. `loss` is F + ridge, and `size` counts the paid columns."""

    j0: float
    support: Ints
    coefficients: Floats
    residual: Floats
    curvature: Floats
    loss: float
    size: int

    def point(self, size: int) -> Floats:
        x = np.zeros(size)
        x[self.support] = self.coefficients
        return x


@kernel
def _box_qp(H: Floats, c: Floats, v: Floats, box: Floats, R: Floats, order: Ints, spare: Floats) -> None:
    """Move v to the minimiser in the box of the quadratic with Hessian H and negative gradient c at v."""
    k, n, settled = v.size, 0, False
    place = order[k:]
    for j in range(k):
        place[j] = 0
    for _ in range(10 * k + 10):
        worst, entering = 0.0, -1
        for j in range(k):
            if place[j] == 0 and ((c[j] > 0.0 and v[j] < box[1, j]) or (c[j] < 0.0 and v[j] > box[0, j])):
                score = c[j] * c[j] / (H[j, j] + 1e-200)
                if score > worst:
                    worst, entering = score, j
        for j in range(k):
            if place[j] == 0 and (box[0, j] < v[j] < box[1, j] or (settled and j == entering)):
                for i in range(n):
                    spare[0, i] = H[j, order[i]]
                cholesky.append(R, spare[0, :n], H[j, j])
                order[n], place[j] = j, 1
                n += 1
        if settled and entering < 0:
            return
        d = spare[0, :n]
        for i in range(n):
            d[i] = c[order[i]]
        cholesky.forward(R, d)
        cholesky.backward(R, d)
        step, blocker = 1.0, -1
        for i in range(n):
            room = box[int(d[i] > 0.0), order[i]] - v[order[i]]
            if abs(room) < step * abs(d[i]):
                step, blocker = room / d[i], i
        if blocker >= 0 and step == 0.0 and settled and order[blocker] == entering:
            return  # The violation was rounding noise.
        for i in range(n):
            j = order[i]
            new = box[int(d[i] > 0.0), j] if i == blocker else min(max(v[j] + step * d[i], box[0, j]), box[1, j])
            add_scaled(c, v[j] - new, H[j])
            v[j] = new
        settled = blocker < 0
        if not settled:
            place[order[blocker]] = 0
            cholesky.remove(R, n, blocker, spare[1])
            n -= 1
            for i in range(blocker, n):
                order[i] = order[i + 1]


@kernel
def _objective(loss: losses.Loss, columns: Floats, ridge: Floats, v: Floats, rows: Floats) -> float:
    """F + ridge at v. Leaves Av, −f′ and f″ in the first three `rows`."""
    total = 0.0
    for m in range(rows.shape[1]):
        rows[0, m] = 0.0
    for j in range(v.size):
        add_scaled(rows[0], v[j], columns[j])
        total += 0.5 * ridge[j] * v[j] ** 2
    return total + losses.evaluate(loss, rows[0], rows[1], rows[2])


@entry
def _newton(
    loss: losses.Loss, columns: Floats, terms: Floats, v: Floats, rows: Floats, squares: Floats, order: Ints,
    spare: Floats, steps: int, target: float,
) -> tuple[float, bool]:  # fmt: skip
    """Take up to `steps` damped Newton steps. Return F + ridge, and whether to stop.

    It also stops when the value is so far above `target` that several times the predicted gain would not reach it.
    """
    k, ridge, box, H = v.size, terms[0], terms[1:], squares[0]
    c, before, after, gradient = spare[2], spare[3], spare[4], spare[5]
    value = _objective(loss, columns, ridge, v, rows)
    for iteration in range(steps):
        for i in range(k):
            c[i] = gradient[i] = dot(columns[i], rows[1]) - ridge[i] * v[i]
            before[i] = after[i] = v[i]
            if iteration == 0 or loss.kind != losses.LS:
                column, weights, weighted = columns[i], rows[2], rows[3]
                for m in range(weighted.size):
                    weighted[m] = weights[m] * column[m]
                for j in range(i + 1):
                    H[i, j] = H[j, i] = dot(weighted, columns[j])
                H[i, i] += ridge[i]
        _box_qp(H, c, after, box, squares[1], order, spare)
        slope, gain = 0.0, 0.0
        for i in range(k):
            slope += gradient[i] * (after[i] - before[i])
            gain += 0.5 * (gradient[i] + c[i]) * (after[i] - before[i])
        if not gain > 1e-15 * value or (loss.kind != losses.KL and value - 3.0 * gain > target):
            return value, True
        step = 1.0
        while True:
            for i in range(k):
                v[i] = min(max(after[i] - (1.0 - step) * (after[i] - before[i]), box[0, i]), box[1, i])
            trial = _objective(loss, columns, ridge, v, rows)
            if trial <= value - 1e-4 * step * slope:
                break
            step *= 0.5
            if step < 1e-15 or gain < 1e-12 * value:
                for i in range(k):
                    v[i] = before[i]
                return _objective(loss, columns, ridge, v, rows), True
        value = trial
        if gain < 1e-9 * value:
            return value, True
    return value, False


def fit(design: Design, support: Ints, start: Floats, clock: Clock, target: float = np.inf) -> Fit:
    """Minimise J0 on `support` from `start`; a fit that will clearly end above `target` is left unfinished.

    Paid coefficients that end at 0 leave the support.
    """
    paid = design.paid[support]
    if support.size - np.count_nonzero(paid) < design.always.size:
        absent = np.setdiff1d(design.always, support)
        return fit(design, np.append(support, absent), np.append(start, np.zeros(absent.size)), clock, target)
    k, terms = support.size, design.terms
    local = np.array((terms.lambda2[support], terms.lower[support], terms.upper[support]))
    v, rows, columns = (
        np.minimum(np.maximum(start, local[1]), local[2]),
        np.empty((4, design.rows)),
        design.columns(support),
    )
    scratch = np.empty((2, k, k)), np.empty(2 * k, np.int64), np.empty((6, k))
    steps = int(min(max(2e8 / ((k * k + 1) * (design.rows + k)), 1), 20))
    smooth_target = target - design.lambda0 * np.count_nonzero(paid)
    for _ in range(0, 400, steps):
        value, finished = _newton(design.loss, columns, local, v, rows, *scratch, steps, smooth_target)
        if finished or clock.expired():
            break
    if not v.all():
        kept = (v != 0) | ~paid
        support, v, paid = support[kept], v[kept], paid[kept]
    size = int(np.count_nonzero(paid))
    return Fit(value + design.lambda0 * size, support, v, rows[1], rows[2], value, size)


def fit_point(design: Design, x: Floats, clock: Clock) -> Fit:
    """Refit the support of x."""
    support = np.flatnonzero(((x != 0) | ~design.paid) & design.usable)
    return fit(design, support, x[support], clock)

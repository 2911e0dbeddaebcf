"""The optimum of a small problem, by a Newton fit on every support in 32-digit arithmetic. It shares no solver's code.

What it returns is a point in the box and J0 there, from the problem's own data. So a lower bound above that value is
false, however well the fits went. The point has 32 digits too: with nearly dependent columns no float may be near it.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench import Problem
from tests.oracles.double_double import add, below, compiled, divide, times

_LOSSES = ("ls", "logistic", "kl")
_LS, _LOGISTIC, _KL = range(3)
# The relative error of a J0 from this module is far below this. Ax has 32 digits, and the rest adds positive floats.
ACCURACY = 1e-12
# Added to the Hessian's diagonal, relatively, so that duplicates can be fitted. It is felt from condition 1e15 on.
_DAMPING = 1e-30
# Terms of Ax that are this many times y leave only the last three digits of A.
_CANCELLATION = 1e13
# Separable logistic data gain a constant factor in each step, and need about 40.
_NEWTON_STEPS, _HALVINGS = 200, 60


class Optimum(NamedTuple):
    """The best point is x + x_rest, with intercept + intercept_rest. The first of each pair is the nearest float."""

    j0: float
    x: np.ndarray
    intercept: float
    x_rest: np.ndarray
    intercept_rest: float
    # Whether it gains by columns that are dependent but for their last digits, such as a length in two units. Such a
    # point is feasible, but need not be the best one.
    fits_rounding: bool


class _Data(NamedTuple):
    """A problem with its intercept as a last column."""

    loss: int
    columns: np.ndarray
    y: np.ndarray
    background: float
    ridge: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _data(problem: Problem) -> _Data:
    A = problem.A.toarray() if hasattr(problem.A, "toarray") else problem.A
    ridge, lower, upper = np.full(A.shape[1], problem.lambda2), problem.lower, problem.upper
    if problem.standardize:
        variances = (A.astype(np.longdouble) - A[0]).var(axis=0).astype(float)
        ridge *= np.where(variances > 0, variances, 1.0)
    if problem.intercept:
        A, ridge = np.column_stack([A, np.ones(len(A))]), np.append(ridge, 0.0)
        lower, upper = np.append(lower, 0.0 if problem.loss == "kl" else -np.inf), np.append(upper, np.inf)
    return _Data(
        _LOSSES.index(problem.loss), np.array(A.T, order="C"), np.array(problem.y), problem.background or 0.0,
        ridge, np.array(lower), np.array(upper),
    )  # fmt: skip


@compiled
def _row_loss(data: _Data, z: complex, y: float) -> tuple[float, float, float]:
    """f, f′ and f″ at z. The last is kept positive, as it only steers the steps."""
    if data.loss == _LS:
        residual = add(z, complex(-y)).real
        return residual**2 / 2, residual, 1.0
    if data.loss == _LOGISTIC:
        sign = 1 - 2 * y
        wrong, decay = sign * z.real, math.exp(-abs(z.real))
        slope = sign * (1.0 if wrong > 0 else decay) / (1 + decay)
        return max(wrong, 0.0) + math.log1p(decay), slope, max(decay / (1 + decay) ** 2, 1e-40)
    mean = add(z, complex(data.background))
    if y == 0:
        return mean.real, 1.0, 1e-9 / mean.real
    excess = add(mean, complex(-y)).real / y
    value = excess - math.log(mean.real / y)
    if abs(excess) < 0.1:  # the series of t − log(1 + t), whose two terms would cancel
        value = 0.0
        for power in range(18, 1, -1):
            value = 1 / power - excess * value
        value *= excess**2
    return y * value, excess * y / mean.real, y / mean.real**2


@compiled
def _smooth(data: _Data, support: np.ndarray, x: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> float:
    """F plus the ridge term, for coefficients x on `support`. Sets each row's f′ and f″."""
    total = 0.0
    for i, j in enumerate(support):
        total += data.ridge[j] * x[i].real ** 2 / 2
    for m in range(data.y.size):
        z = 0j
        for i, j in enumerate(support):
            z = add(z, times(x[i], complex(data.columns[j, m])))
        value, slopes[m], curvatures[m] = _row_loss(data, z, data.y[m])
        total += value
    return total


@compiled
def _gradient(data: _Data, support: np.ndarray, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    gradient = np.empty(support.size, np.complex128)
    for i, j in enumerate(support):
        gradient[i] = times(x[i], complex(data.ridge[j]))
        for m in range(slopes.size):
            gradient[i] = add(gradient[i], times(complex(slopes[m]), complex(data.columns[j, m])))
    return gradient


@compiled
def _hessian(data: _Data, support: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    hessian = np.zeros((support.size, support.size), np.complex128)
    for i, j in enumerate(support):
        for m in range(curvatures.size):
            weighted = times(complex(curvatures[m]), complex(data.columns[j, m]))
            for other in range(i + 1):
                entry = add(hessian[i, other], times(weighted, complex(data.columns[support[other], m])))
                hessian[i, other] = hessian[other, i] = entry
        hessian[i, i] = add(add(hessian[i, i], complex(data.ridge[j])), complex(_DAMPING * hessian[i, i].real))
    return hessian


@compiled
def _newton_step(hessian: np.ndarray, gradient: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Solve hessian·step = −gradient in the coordinates that are not held, by Gaussian elimination."""
    size, rows, step = gradient.size, hessian.copy(), -gradient
    for i in range(size):
        if held[i] or not rows[i, i].real > 0:
            rows[i, i] = 0j
            continue
        for other in range(i + 1, size):
            factor = -divide(rows[i, other], rows[i, i])
            step[other] = add(step[other], times(factor, step[i]))
            for column in range(other, size):
                rows[other, column] = add(rows[other, column], times(factor, rows[i, column]))
    for i in range(size - 1, -1, -1):
        for other in range(i + 1, size):
            step[i] = add(step[i], -times(rows[i, other], step[other]))
        step[i] = divide(step[i], rows[i, i]) if rows[i, i].real > 0 else 0j
    return step


@compiled
def _clipped(value: complex, lower: float, upper: float) -> complex:
    return complex(lower) if below(value, complex(lower)) else complex(upper) if below(complex(upper), value) else value


@compiled
def _pulled_inward(held: np.ndarray, gradient: np.ndarray, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> int:
    """The first held coordinate that would gain by leaving its bound, or −1."""
    for i in range(x.size):
        if held[i] and (x[i].real > lower[i] if gradient[i].real > 0 else x[i].real < upper[i]):
            return i
    return -1


@compiled
def _model_minimum(
    hessian: np.ndarray, first_gradient: np.ndarray, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The minimiser in the box of the quadratic model at `start`, by active sets."""
    size, x, gradient = start.size, start.copy(), first_gradient.copy()
    held = np.zeros(size, np.bool_)
    for _ in range(10 * size):  # rounding could make it cycle
        step, share, blocker, wall = _newton_step(hessian, gradient, held), complex(1.0), -1, 0j
        for i in range(size):
            end = add(x[i], step[i])
            inside = _clipped(end, lower[i], upper[i])
            if inside != end:
                reach = divide(add(inside, -x[i]), step[i])
                if blocker < 0 or below(reach, share):
                    share, blocker, wall = reach, i, inside
        for i in range(size):
            move = times(share, step[i])
            x[i] = _clipped(add(x[i], move), lower[i], upper[i])
            for other in range(size):
                gradient[other] = add(gradient[other], times(hessian[other, i], move))
        if blocker >= 0:
            held[blocker], x[blocker] = True, wall
            continue
        freed = _pulled_inward(held, gradient, x, lower, upper)
        if freed < 0:
            break
        held[freed] = False
    return x


@compiled
def _fit(data: _Data, support: np.ndarray) -> tuple[float, np.ndarray]:
    """The least smooth part on a support, and its coefficients."""
    x, lower, upper = np.zeros(support.size, np.complex128), data.lower[support], data.upper[support]
    slopes, curvatures = np.empty(data.y.size), np.empty(data.y.size)
    value = _smooth(data, support, x, slopes, curvatures)
    hessian = _hessian(data, support, curvatures)
    for _ in range(_NEWTON_STEPS):
        trial, trial_value = _model_minimum(hessian, _gradient(data, support, x, slopes), x, lower, upper), value
        for _ in range(_HALVINGS):
            trial_value = _smooth(data, support, trial, slopes, curvatures)
            if trial_value <= value * (1 + 1e-14):
                break
            for i in range(x.size):
                trial[i] = _clipped(add(trial[i], x[i]) * 0.5, lower[i], upper[i])
        if not trial_value < value:
            break
        x, value, gain = trial, trial_value, value - trial_value
        if gain <= 1e-14 * value or value < 1e-30:
            break
        if data.loss != _LS:
            hessian = _hessian(data, support, curvatures)
    return value, x


@compiled
def _enumerate(data: _Data, features: int, lambda0: float) -> tuple[float, np.ndarray]:
    size = data.ridge.size
    best, point = np.inf, np.zeros(size, np.complex128)
    for chosen in range(2**features):
        support = np.array([j for j in range(size) if j >= features or chosen >> j & 1], np.int64)
        price = lambda0 * (support.size - (size - features))
        if price < best:
            value, x = _fit(data, support)
            if value + price < best:
                best, point[:] = value + price, 0j
                point[support] = x
    return best, point


def _j0(problem: Problem, data: _Data, point: np.ndarray) -> float:
    smooth = _smooth(data, np.arange(point.size), point, np.empty(data.y.size), np.empty(data.y.size))
    return smooth + problem.lambda0 * np.count_nonzero(point[: problem.A.shape[1]])


def j0(problem: Problem, x: np.ndarray, intercept: float = 0.0) -> float:
    """J0 at a point of the box, to `ACCURACY` however much the columns cancel."""
    return _j0(problem, _data(problem), (np.append(x, intercept) if problem.intercept else x).astype(complex))


def optimum(problem: Problem) -> Optimum:
    """The best point of a problem with up to about 12 columns, with no weights, kept columns or limit on its size."""
    data, features = _data(problem), problem.A.shape[1]
    point = _enumerate(data, features, problem.lambda0)[1]
    x, intercept = point[:features], point[features:].sum()
    terms = np.linalg.norm(data.columns, axis=1) @ np.abs(point.real)
    fits_rounding = bool(terms > _CANCELLATION * max(np.linalg.norm(data.y), 1.0))
    return Optimum(
        _j0(problem, data, point), x.real.copy(), intercept.real, x.imag.copy(), intercept.imag, fits_rounding
    )

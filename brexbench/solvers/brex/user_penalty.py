"""A concave penalty that a user defines in place of B-rex: the public class `Penalty`, and its form for the solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from brexbench.core import sampled
from brexbench.core.design import Design
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats
from brexbench.core.problem import Problem
from brexbench.solvers.brex.relaxation import box_by_side
from brexbench.solvers.brex.updates import InterpretedPenalty, WeightedL1


class PenaltySettings(NamedTuple):
    """The settings with which a user's penalty is checked, and its prox is restricted to the box."""

    # The checks sample this many magnitudes, over eight decades around the size of a large coefficient.
    checked_points: int = 33
    # A prox may miss the lowest sampled objective by this fraction, which allows for an iterative one.
    prox_tolerance: float = 1e-6
    # The most steps of the search for a local minimiser inside the box. Each costs a call of `derivative`.
    max_steps: int = 50


SETTINGS = PenaltySettings()


class Penalty:
    """A penalty of your own, Σ p(|x_j|), for the option `penalty` of "irl1" and "fbs".

    It replaces the B-rex relaxation of lambda0·‖x‖₀ while the solver runs. The result is still scored by the problem's
    objective J0. p must be concave and must not decrease. Each function gets an array t = |x| with an entry for every
    column, so p may have a parameter for each. With `standardize`, t is in standardised units. The intercept and the
    kept columns are not penalised. The functions are checked on sample points before they are used.

    The option also takes a function of the Problem that returns a Penalty, for a penalty that depends on lambda0 or on
    the data.

    Args:
        value: the function p(t).
        derivative: p′(t), which gives the weights of "irl1". At t = 0 it must be the derivative from the right.
        prox: a function of (t, step) that returns the v ≥ 0 that minimises step·p(v) + (v − t)²/2, ignoring the box.
            The step is a number. Only "fbs" needs this.

    Example:
        >>> import numpy as np
        >>> from brexbench import Penalty, Problem, solve
        >>> capped_l1 = Penalty(value=lambda t: np.minimum(2 * t, 2), derivative=lambda t: np.where(t < 1, 2, 0))
        >>> problem = Problem(np.eye(3), [5.0, 1.0, -4.0], lambda0=2.0)
        >>> solve(problem, "irl1", penalty=capped_l1).x.round(4).tolist()
        [5.0, 0.0, -4.0]
    """

    def __init__(
        self,
        value: Callable[[Floats], Floats],
        derivative: Callable[[Floats], Floats],
        prox: Callable[[Floats, float], Floats] | None = None,
    ) -> None:
        self.value = value
        self.derivative = derivative
        self.prox = prox
        self._value = sampled.user_function("penalty", "value", value)
        self._derivative = sampled.user_function("penalty", "derivative", derivative)
        self._prox = None if prox is None else sampled.user_function("penalty", "prox", prox)

    def __repr__(self) -> str:
        return f"Penalty({getattr(self.value, '__name__', type(self.value).__name__)})"


def for_problem(option: Any, problem: Problem) -> Penalty:
    """Return the Penalty that the option `penalty` stands for."""
    if isinstance(option, Penalty):
        return option
    try:
        penalty = option(problem)
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError.about("penalty", f"raised {reason}, when it was called with the problem") from error
    if not isinstance(penalty, Penalty):
        raise InputError.about("penalty", f"should return a brexbench.Penalty, not {type(penalty).__name__}")
    return penalty


def require_valid(penalty: Penalty, n_columns: int, scale: float, step: float, needs_prox: bool) -> None:
    """Check a penalty. `scale` is the size of a large coefficient, and `step` is a typical step size."""
    if needs_prox and penalty._prox is None:
        raise InputError.about("penalty", "fbs needs its prox; give Penalty one, or use irl1")
    magnitudes = scale * np.geomspace(1e-6, 1e2, SETTINGS.checked_points)
    grid = sampled.Grid("t", np.zeros(n_columns), np.tile(magnitudes[:, None], n_columns))
    values, derivative = grid.sample(penalty._value), grid.sample(penalty._derivative)
    grid.require_derivative(values, derivative)
    grid.require_shape(values.function, derivative, convex=False)
    grid.refuse(derivative.values < -derivative.noise, values.function, "decreases at {point}")
    at_zero = penalty._value(np.zeros(n_columns))
    if not np.isfinite(at_zero).all():
        raise values.function.error("is not finite at t = 0")
    slopes = penalty._derivative(np.zeros(n_columns))
    for j in np.flatnonzero(~(slopes >= derivative.values[0] - derivative.noise))[:1]:
        raise derivative.function.error(
            f"is {slopes[j]:.6g} at t = 0, but its limit from the right is at least {derivative.values[0, j]:.6g}"
        )
    if needs_prox:
        for factor in (0.1, 1.0, 10.0):
            _require_prox(penalty, grid, values, at_zero, factor * step)


def _require_prox(penalty: Penalty, grid: sampled.Grid, values: sampled.Samples, at_zero: Floats, step: float) -> None:
    """Refuse a prox if 0 or one of the sample points has a lower objective than its answer."""
    assert penalty._prox is not None
    answers = np.array([penalty._prox(t, step) for t in grid.points])
    costs = step * np.array([penalty._value(np.abs(v)) for v in answers]) + (answers - grid.points) ** 2 / 2
    lowest = step * at_zero + grid.points**2 / 2
    better = np.zeros(lowest.shape)
    for v, value in zip(grid.points, values.values, strict=True):
        rival = step * value + (v - grid.points) ** 2 / 2
        lowest, better = np.minimum(rival, lowest), np.where(rival < lowest, v, better)
    wrong = ~(costs <= lowest + SETTINGS.prox_tolerance * np.abs(lowest) + step * values.noise)
    fault = f"returns {{answer}} at {{point}}, step = {step:.6g}, but {{better}} has a lower objective"
    grid.refuse(wrong, penalty._prox, fault, answer=answers, better=better)


class ConcavePenalty(InterpretedPenalty):
    """A user's penalty on the penalised coordinates of a design, with its box."""

    def __init__(self, penalty: Penalty, design: Design) -> None:
        self._penalty = penalty
        self._n = design.n_features
        self._penalised = design.penalised[: self._n]
        self._bound = box_by_side(design)

    def value(self, x: Floats) -> float:
        return float(self._penalty._value(np.abs(x[: self._n]))[self._penalised].sum())

    def majorant(self, x: Floats) -> WeightedL1:
        weights = np.zeros(self._bound.shape)
        slopes = self._penalty._derivative(np.abs(x[: self._n]))
        weights[:, : self._n] = np.where(self._penalised, np.maximum(slopes, 0.0), 0.0)
        return WeightedL1(weights, self._bound)

    def _local_minimiser(self, v: Floats, t: Floats, step: float, bound: Floats) -> Floats:
        """Descend from v on the prox objective in the box, by majorisation-minimisation."""
        for _ in range(SETTINGS.max_steps):
            v, before = np.clip(t - step * self._penalty._derivative(v), 0.0, bound), v
            if np.array_equal(v, before):
                break
        return v

    def prox(self, x: Floats, step: float | Floats) -> Floats:
        """Where the user's prox leaves the box, take the best of 0, the bound, and the local minimisers next to them.

        Clipping alone would be wrong, because the prox objective is not convex.
        """
        assert self._penalty._prox is not None
        step = float(step)
        n = self._n
        t = np.abs(x[:n])
        bound = np.where(x[:n] < 0, self._bound[1, :n], self._bound[0, :n])
        v = self._penalty._prox(t, step)
        outside = (v > bound) & (bound > 0)
        v = np.minimum(v, bound)
        if outside.any():
            reach = np.where(outside, bound, 0.0)
            ends = [np.zeros(n), reach]
            candidates = np.array([*ends, *(self._local_minimiser(end, t, step, reach) for end in ends)])
            costs = [step * self._penalty._value(u) + u * (u / 2 - t) for u in candidates]
            v = np.where(outside, candidates[np.argmin(costs, axis=0), np.arange(n)], v)
        out = np.clip(x, -self._bound[1], self._bound[0])
        out[:n] = np.where(self._penalised, np.sign(x[:n]) * v, out[:n])
        return out

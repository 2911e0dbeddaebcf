"""B-rex for a generating function ψ that a user defines: the public class `Generator`, and its penalty β.

Nothing has a closed form here, so the paper's equations are solved numerically, for each side of 0 separately. On one
side, write t = |x|, g(t) = ψ(±t), and D(t) = g(0) − g(t) + t·g′(t), which is the Bregman distance from 0 and increases.
Proposition 1 then says that γ·D(α) = λ0 and η = min(α, bound), and that for t ≤ η

    β′(t) = (λ0 − γ·D(η))/η + γ·(g′(η) − g′(t)),        β(t) = t·β′(t) + γ·D(t).

This form has no ψ(0) and no linear term of ψ, both of which would cancel.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from brexbench.core import sampled
from brexbench.core.accurate import EPSILON
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.brex.updates import InterpretedPenalty, WeightedL1


class GeneratorSettings(NamedTuple):
    """The resolution with which a user's generator is examined."""

    # ψ is tabulated from 10 to the minus this power up to 10 to this power, which covers the units of any data.
    decades: int = 100
    # A dip in ψ″ that is narrower than the resulting spacing, 1.2%, can be missed.
    points_per_decade: int = 200
    # The halvings that narrow one interval of that table to the precision of a float.
    bisections: int = 46
    # While ψ″ stays within this fraction of its value at 0, its integrals replace differences of ψ, which would cancel.
    nearly_constant: float = 1e-3
    # The table ends where D has a relative rounding error above this.
    max_rounding_error: float = 1e-6
    # The prox looks for local minimisers in this many equal parts of [0, η].
    prox_intervals: int = 64
    # It refines each by at most this many safeguarded Newton steps, which is enough even if all are bisections.
    prox_steps: int = 60


SETTINGS = GeneratorSettings()
_SIGNS = (1.0, -1.0)
# A function that is not defined at 0, such as x·log x, is evaluated here instead.
_NEARLY_ZERO = 1e-300
# The nodes of the two-point Gauss rule on [0, 1].
_GAUSS_NODES = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)


class Generator:
    """A generating function ψ of your own, for the option `generator` of "fbs", "irl1", "graduated" and `BRex`.

    ψ must be strictly convex in the box. It need not be symmetric, and its second derivative need not be monotone.
    Give it for γ = 1. Each coefficient uses γ·ψ, with the smallest γ that makes the B-rex relaxation exact, and an
    InputError says so if there is none. The functions take an array of any length, and work entry by entry. They are
    checked against finite differences before they are used.

    Args:
        psi: the function ψ(x).
        derivative: ψ′(x).
        second_derivative: ψ″(x).

    References:
        Essafri, Calatroni and Soubies, "Box-constrained ℓ0 Bregman-relaxations", arXiv:2503.15083.

    Example:
        >>> import numpy as np
        >>> from brexbench import BRex, Generator, Problem, solve
        >>> cosh = Generator(psi=np.cosh, derivative=np.sinh, second_derivative=np.cosh)
        >>> problem = Problem(2 * np.eye(3), [6.0, 1.0, -8.0], lambda0=2.0)
        >>> BRex(problem, generator=cosh).gamma.round(6).tolist()  # ψ″ is least at 0, where it is 1
        [4.0, 4.0, 4.0]
        >>> solve(problem, "fbs", generator=cosh).support.tolist()
        [0, 2]
    """

    def __init__(
        self,
        psi: Callable[[Floats], Floats],
        derivative: Callable[[Floats], Floats],
        second_derivative: Callable[[Floats], Floats],
    ) -> None:
        self.psi = psi
        self.derivative = derivative
        self.second_derivative = second_derivative
        named = {"psi": psi, "derivative": derivative, "second_derivative": second_derivative}
        functions = [sampled.user_function("generator", name, function) for name, function in named.items()]
        self._sides = tuple(_Side(sign, *functions) for sign in _SIGNS)

    def __repr__(self) -> str:
        return f"Generator({getattr(self.psi, '__name__', type(self.psi).__name__)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Generator, (self.psi, self.derivative, self.second_derivative)


class _Table(NamedTuple):
    """One side of ψ at increasing t, as far as it is finite, convex and accurate."""

    t: Floats
    distance: Floats  # D(t)
    least_curvature: Floats  # the infimum of ψ″ between 0 and t


class _Side:
    """The function g(t) = ψ(sign·t), for t ≥ 0."""

    def __init__(
        self, sign: float, psi: sampled.UserFunction, first: sampled.UserFunction, second: sampled.UserFunction
    ) -> None:
        self.sign = sign
        self._psi = psi
        self._first = first
        self._second = second

    def _call(self, function: sampled.UserFunction, t: Floats) -> Floats:
        return function(self.sign * np.maximum(t, _NEARLY_ZERO).ravel()).reshape(t.shape)

    def slope(self, t: Floats) -> Floats:
        return self.sign * self._call(self._first, t)

    def curvature(self, t: Floats) -> Floats:
        return self._call(self._second, t)

    @cached_property
    def _at_zero(self) -> float:
        return float(self._call(self._psi, np.zeros(1))[0])

    @cached_property
    def is_steep(self) -> bool:
        """Whether ψ′ is infinite at 0, as it is for the entropy."""
        return bool(np.isinf(self._first(np.zeros(1))[0]))

    @cached_property
    def _grid(self) -> Floats:
        return np.logspace(-SETTINGS.decades, SETTINGS.decades, 2 * SETTINGS.decades * SETTINGS.points_per_decade + 1)

    @cached_property
    def _quadratic_up_to(self) -> float:
        """The t up to which ψ″ is nearly constant."""
        curvatures = self.curvature(self._grid)
        with np.errstate(all="ignore"):
            count = _leading(np.abs(curvatures / curvatures[0] - 1) <= SETTINGS.nearly_constant)
        return float(self._grid[count - 1]) if count > 1 else 0.0

    def distance(self, t: Floats) -> Floats:
        """Return D(t), which is the integral of u·ψ″(u) from 0 to t."""
        with np.errstate(all="ignore"):
            distances = (self._at_zero - self._call(self._psi, t)) + t * self.slope(t)
        distances[t == 0] = 0.0
        near = (t > 0) & (t <= self._quadratic_up_to)
        if near.any():
            u = t[near]
            distances[near] = u**2 / 2 * sum(node * self.curvature(node * u) for node in _GAUSS_NODES)
        return distances

    def rise(self, t: Floats, end: Floats) -> Floats:
        """Return g′(end) − g′(t), for t ≤ end."""
        rises = self.slope(end) - self.slope(t)
        if (end <= self._quadratic_up_to).any():
            integrals = (end - t) / 2 * sum(self.curvature(t + node * (end - t)) for node in _GAUSS_NODES)
            return np.where(end <= self._quadratic_up_to, integrals, rises)
        return rises

    def _dips(self, t: Floats, curvatures: Floats) -> Floats:
        """Return the local minimisers of ψ″ that lie between the points t, and at which its infimum so far falls."""
        middle = curvatures[1:-1]
        is_dip = (middle < np.minimum.accumulate(curvatures)[:-2]) & (middle <= curvatures[2:])
        at = np.flatnonzero(is_dip)
        low, high = t[at], t[at + 2]
        for _ in range(SETTINGS.bisections if at.size else 0):
            points = np.linspace(low, high, 5)
            centre = np.clip(self.curvature(points).argmin(axis=0), 1, 3)
            low, high = points[centre - 1, np.arange(at.size)], points[centre + 1, np.arange(at.size)]
        return low

    @cached_property
    def table(self) -> _Table:
        t = np.union1d(self._grid, self._dips(self._grid, self.curvature(self._grid)))
        curvatures, distances = self.curvature(t), self.distance(t)
        with np.errstate(all="ignore"):
            cancels = EPSILON * np.abs(t * self.slope(t)) > SETTINGS.max_rounding_error * np.abs(distances)
        inaccurate = cancels & (t > max(self._quadratic_up_to, 1.0))
        finite = np.isfinite(distances) & np.isfinite(self._call(self._psi, t))
        n = _leading(finite & (curvatures >= 0) & ~inaccurate)
        return _Table(
            t[:n], np.maximum.accumulate(np.maximum(distances[:n], 0.0)), np.minimum.accumulate(curvatures[:n])
        )

    def least_curvature(self, t: Floats) -> Floats:
        """Return the infimum of ψ″ between 0 and t."""
        before = np.maximum(np.searchsorted(self.table.t, t) - 1, 0)
        return np.minimum(self.table.least_curvature[before], self.curvature(t))

    def _inverse(self, increasing: Callable[[Floats], Floats], tabulated: Floats, targets: Floats) -> Floats:
        """Return the largest t in the table's range with increasing(t) ≤ target."""
        targets, places = np.unique(targets, return_inverse=True)
        ends = np.concatenate([[0.0], self.table.t, self.table.t[-1:]])
        index = np.searchsorted(tabulated, targets, side="right")
        low, high = ends[index], ends[index + 1]
        for _ in range(SETTINGS.bisections):
            middle = (low + high) / 2
            below = increasing(middle) <= targets
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low[places]

    def at_distance(self, distances: Floats) -> Floats:
        """Return the t with these values of D. Where D never gets so large, return the end of the table."""
        return self._inverse(self.distance, self.table.distance, distances)

    def exact_gamma(self, curvatures: Floats, lambda0: float, bound: Floats) -> Floats:
        """Return the smallest γ with γ·ψ″ ≥ curvature between 0 and η (Theorem 1).

        As η = min(α, bound), it is enough for that to hold up to α or up to the bound. With γ = λ0/D(α), the first
        says that D(α) divided by the least ψ″ up to α is at most λ0/curvature, and that ratio increases with α.
        """
        table = self.table
        with np.errstate(all="ignore"):
            alpha = self._inverse(
                lambda t: self.distance(t) / self.least_curvature(t),
                table.distance / table.least_curvature,
                lambda0 / curvatures,
            )
            at_bound = curvatures / self.least_curvature(np.minimum(bound, table.t[-1]))
            return np.minimum(lambda0 / self.distance(alpha), np.where(bound <= table.t[-1], at_bound, np.inf))

    def require_valid(self, bound: float, scale: float) -> None:
        """Check the functions up to `bound`, the widest extent of the box. `scale` is a large coefficient's size."""
        t = self.table.t
        end = float(t[-1]) if t.size else 0.0
        beyond = self._grid[self._grid > end][:1]
        if end < bound and beyond.size:
            point = f"x = {self.sign * beyond[0]:.3g}"
            if np.isfinite(self.distance(beyond)[0]) and self.curvature(beyond)[0] < 0:
                raise self._second.error(f"is negative at {point}, but psi must be convex in the box")
            if t.size <= SETTINGS.points_per_decade:
                side = "upper" if self.sign > 0 else "lower"
                raise self._psi.error(f"or a derivative is not finite at {point}; if ψ has no such x, set {side} to 0")
        # A function that grows fast is checked on several ranges, as its largest values set the tolerance. Each
        # reaches beyond the part where ψ is quadratic, in which a formula such as cosh(x) − 1 may have no digits left.
        shortest = self._quadratic_up_to if self._quadratic_up_to < self._grid[-1] else 1.0
        for largest in sorted({min(max(size, shortest), end / 2) for size in (scale, 1.0, 10.0)}):
            distances = self.sign * np.geomspace(1e-5 * largest, largest, 100)
            grid = sampled.Grid("x", np.zeros(1), distances[:, None])
            psi, first, second = map(grid.sample, (self._psi, self._first, self._second))
            grid.require_derivative(psi, first)
            grid.require_derivative(first, second)
        at_zero, further = self.curvature(t[[0, SETTINGS.points_per_decade]])
        if not at_zero > (1 - SETTINGS.nearly_constant) * further:
            raise InputError.about(
                "generator",
                "no γ makes the relaxation exact, because second_derivative tends to 0 at x = 0, and γ·ψ″ must exceed "
                "the curvature of the loss there; add a multiple of x² to psi",
            )


def _leading(holds: Any) -> int:
    """Return the number of true entries before the first false one."""
    return int(np.argmin(np.append(holds, False)))


def require_valid(generator: Generator, lower: Floats, upper: Floats, scale: float) -> None:
    """Check a generator on each side of 0 that the box has."""
    for side, bound in zip(generator._sides, (upper.max(), -lower.min()), strict=True):
        if bound > 0:
            side.require_valid(float(bound), scale)


def exact_gamma(generator: Generator, curvatures: Floats, lambda0: float, bound: Floats) -> Floats:
    """Return the smallest γ that is exact on both sides. `bound` has a row for each, which is 0 if it is absent."""
    gamma = np.zeros(curvatures.size)
    for side, extent in zip(generator._sides, bound, strict=True):
        j = np.flatnonzero(extent > 0)
        if j.size:
            gamma[j] = np.maximum(gamma[j], side.exact_gamma(curvatures[j], lambda0, extent[j]))
    if not np.isfinite(gamma).all():
        raise InputError.about("generator", "no finite γ makes the relaxation exact, as ψ″ is too small near 0")
    return np.where(gamma > 0, gamma, curvatures)


class GeneratedPenalty(InterpretedPenalty):
    """The penalty β of a user's generator. Its arrays have a row for x > 0 and a row for x < 0, and hold magnitudes.

    Args:
        lambda0: for each coordinate, and 0 for one that is not penalised.
        clipped: whether β is the penalty without a box, which reaches λ0 at α even if that is beyond the bound.
    """

    def __init__(self, generator: Generator, lambda0: Floats, gamma: Floats, bound: Floats, clipped: bool) -> None:
        self._sides = generator._sides
        self.lambda0 = lambda0
        self.gamma = gamma
        self.bound = bound
        self.alpha = np.zeros(bound.shape)
        self._slope_at_end = np.zeros(bound.shape)
        self._slope_at_zero = np.zeros(bound.shape)
        self._least_concavity = np.zeros(bound.shape)  # the infimum of −β″
        for s, side in enumerate(self._sides):
            j = np.flatnonzero((bound[s] > 0) & (lambda0 > 0))
            if j.size:
                self.alpha[s, j] = side.at_distance(lambda0[j] / gamma[j])
        self.eta = np.minimum(self.alpha, bound)
        self._end = self.alpha if clipped else self.eta  # where β reaches λ0
        for s, side in enumerate(self._sides):
            j = np.flatnonzero(self.eta[s])
            if j.size:
                end = self._end[s, j]
                self._slope_at_end[s, j] = np.maximum(lambda0[j] - gamma[j] * side.distance(end), 0.0) / end
                self._slope_at_zero[s, j] = np.inf if side.is_steep else self._slope(s, j, np.zeros(j.size))
                self._least_concavity[s, j] = gamma[j] * side.least_curvature(self.eta[s, j])

    @property
    def kappa(self) -> Floats:
        """The coefficient κ of Proposition 1, and 0 on a side that is absent."""
        kappa = self._slope_at_end.copy()
        for s, side in enumerate(self._sides):
            j = np.flatnonzero(self.eta[s])
            if j.size:
                kappa[s, j] += self.gamma[j] * side.slope(self._end[s, j])
        return kappa

    def _slope(self, s: int, j: Ints, t: Floats) -> Floats:
        """Return β′(t) on side s of the coordinates j, for t ≤ η."""
        return np.maximum(self._slope_at_end[s, j] + self.gamma[j] * self._sides[s].rise(t, self._end[s, j]), 0.0)

    def _beta(self, s: int, j: Ints, t: Floats) -> Floats:
        """Return β(t) on side s of the coordinates j."""
        inside = np.minimum(t, self.eta[s, j])
        rising = inside * self._slope(s, j, inside) + self.gamma[j] * self._sides[s].distance(inside)
        return np.where(t > inside, self.lambda0[j], rising)

    def _by_side(self, x: Floats) -> list[tuple[int, Ints, Floats]]:
        """Return each side on which x has penalised nonzeros, with their coordinates and their magnitudes."""
        found = [np.flatnonzero((sign * x > 0) & (self.eta[s, : x.size] > 0)) for s, sign in enumerate(_SIGNS)]
        return [(s, j, np.abs(x[j])) for s, j in enumerate(found) if j.size]

    def values(self, x: Floats) -> Floats:
        """Return β at each coordinate of x."""
        values = np.zeros(x.size)
        for s, j, t in self._by_side(x):
            values[j] = self._beta(s, j, t)
        return values

    def value(self, x: Floats) -> float:
        return float(self.values(x).sum())

    def majorant(self, x: Floats) -> WeightedL1:
        """On the side of x, the line is β's tangent. On the other, it is the lowest from the same height at 0."""
        weights = self._slope_at_zero.copy()
        for s, j, t in self._by_side(x):
            weights[:, j] = 0.0
            rising = t <= self.eta[s, j]
            j, t = j[rising], t[rising]
            if not j.size:
                continue
            weights[s, j] = self._slope(s, j, t)
            other = 1 - s
            two_sided = self.eta[other, j] > 0
            if two_sided.any():
                j, distances = j[two_sided], self._sides[s].distance(t[two_sided])
                touching = np.minimum(self._sides[other].at_distance(distances), self.eta[other, j])
                to_eta = (self._beta(other, j, self.eta[other, j]) - self.gamma[j] * distances) / self.eta[other, j]
                is_tangent = touching < self.eta[other, j]
                weights[other, j] = np.where(is_tangent, self._slope(other, j, touching), np.maximum(to_eta, 0.0))
        return WeightedL1(weights, self.bound)

    def _interior_minimisers(self, s: int, j: Ints, t: Floats, step: Floats) -> tuple[Ints, Floats]:
        """Return the local minimisers of the prox objective inside (0, η), each with its index into j.

        They are where v + step·β′(v) − t crosses 0 upwards (Proposition 2), which can happen several times.
        """
        eta = self.eta[s, j]
        possible = (step * self._least_concavity[s, j] < 1) & (t < eta + step * self._slope_at_zero[s, j])
        at = np.flatnonzero(possible)
        if not at.size:
            return at, np.empty(0)
        points = np.linspace(0.0, 1.0, SETTINGS.prox_intervals + 1)[:, None] * eta[at]
        derivatives = points + step[at] * self._slope(s, j[at], points) - t[at]
        interval, column = np.nonzero((derivatives[:-1] < 0) & (derivatives[1:] >= 0))
        at, low, high = at[column], points[interval, column], points[interval + 1, column]
        j, t, step, v = j[at], t[at], step[at], high
        for _ in range(SETTINGS.prox_steps if at.size else 0):
            derivative = v + step * self._slope(s, j, v) - t
            if (np.abs(derivative) <= 16 * EPSILON * t).all():
                break
            low, high = np.where(derivative < 0, v, low), np.where(derivative < 0, high, v)
            with np.errstate(all="ignore"):
                newton = v - derivative / (1 - step * self.gamma[j] * self._sides[s].curvature(v))
            v = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return at, v

    def prox(self, x: Floats, step: float | Floats) -> Floats:
        """By Proposition 2 this is 0, or x clipped to the flat part of β, or a local minimiser inside (0, η)."""
        out = np.clip(x, -self.bound[1, : x.size], self.bound[0, : x.size])
        for s, j, t in self._by_side(x):
            out[j] = 0.0
            steps = np.broadcast_to(step, x.shape)[j]
            # β lies above its chord from 0 to η, so a smaller t than this cannot do better than 0.
            chords = self._beta(s, j, self.eta[s, j]) / self.eta[s, j]
            can_move = (t > steps * chords) | (t > self.eta[s, j])
            j, t, steps = j[can_move], t[can_move], steps[can_move]
            if not j.size:
                continue
            interior, minimisers = self._interior_minimisers(s, j, t, steps)
            at = np.concatenate([np.arange(j.size), interior])
            v = np.concatenate([np.clip(t, self.eta[s, j], self.bound[s, j]), minimisers])
            costs = steps[at] * self._beta(s, j[at], v) + v * (v / 2 - t[at])
            lowest = np.zeros(j.size)  # the cost of v = 0
            np.minimum.at(lowest, at, costs)
            best = (costs == lowest[at]) & (costs < 0)
            out[j[at[best]]] = _SIGNS[s] * v[best]
        return out

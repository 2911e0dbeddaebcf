"""A loss that a user defines by NumPy functions: the public class `Loss`, and the form in which the solvers use it."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from brexbench.core import checks, sampled
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats
from brexbench.core.losses.base import EXACT_SPREAD, Definition
from brexbench.core.losses.interpreted import InterpretedLoss


class UserLossSettings(NamedTuple):
    """The settings with which a user's loss is checked and differentiated."""

    # The checks use this many values of y, spread from the smallest to the largest.
    checked_rows: int = 40
    # They sample this many distances on each side of a centre.
    checked_distances: int = 32
    # f″ is a finite difference of f′, over this fraction of the typical distance of z from a perfect fit.
    difference_step: float = 1e-6
    # Where f is linear, a Newton step uses this fraction of f′²/(2f) as its curvature, so that it has a finite length.
    min_curvature: float = 1e-2
    # The predictions of moves give each row at least this fraction of its largest curvature.
    min_expected_curvature: float = 1e-4
    # A change in F below this fraction of F has lost half of its digits, so it is computed from derivatives.
    small_change: float = 1e-8


SETTINGS = UserLossSettings()


class Loss(Definition):
    """A loss of your own, F(z) = Σ f(z_m, y_m), for the argument `loss` of `Problem`.

    f must be convex in z, never negative, and defined for every real z, with a bounded second derivative. That
    derivative may jump, as Huber's does. The functions take two arrays of the same length, and work entry by entry.
    The Problem applies any weights, intercept and offset, and passes y on as it is, without recoding labels. It checks
    the functions on sample points, and raises an InputError that names the function and the point if one is wrong.

    The solvers "iht", "fbs", "irl1", "graduated" and "swap" take such a loss, and so do `path` and `BRex`. The solvers
    that prove optimality refuse it, because they cannot bound the rounding error of your functions.

    Args:
        value: the function f(z, y).
        derivative: its derivative with respect to z, as a function of (z, y).
        max_curvature: an upper bound on its second derivative over all z. It is a number, or a function of the array y.
            It sets γ in the B-rex relaxation, so a loose bound gives a weaker relaxation.

    Example:
        >>> import numpy as np
        >>> from brexbench import Loss, Problem, solve
        >>> huber = Loss(
        ...     value=lambda z, y: np.where(abs(z - y) <= 1, (z - y) ** 2 / 2, abs(z - y) - 0.5),
        ...     derivative=lambda z, y: np.clip(z - y, -1, 1),
        ...     max_curvature=1.0,
        ... )
        >>> problem = Problem(np.ones((5, 1)), [2.0, 2.0, 2.0, 2.0, 100.0], loss=huber, lambda0=1.0)
        >>> solve(problem).x.round(6).tolist()  # least squares would give the mean, 21.6
        [2.25]
    """

    def __init__(
        self,
        value: Callable[[Floats, Floats], Floats],
        derivative: Callable[[Floats, Floats], Floats],
        max_curvature: float | Callable[[Floats], Floats],
    ) -> None:
        self._value = sampled.user_function("loss", "value", value)
        self._derivative = sampled.user_function("loss", "derivative", derivative)
        self.value = value
        self.derivative = derivative
        self.max_curvature = max_curvature if callable(max_curvature) else checks.number("max_curvature", max_curvature)

    def __repr__(self) -> str:
        return f"Loss({getattr(self.value, '__name__', type(self.value).__name__)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Loss, (self.value, self.derivative, self.max_curvature)

    @cached_property
    def loss_class(self) -> type["_UserLoss"]:
        """The class that the solvers instantiate for their rows, as they do that of a built-in loss."""
        return type("UserLoss", (_UserLoss,), {"definition": self})


class _Evaluation(NamedTuple):
    """The loss at one z."""

    key: bytes  # the bytes of z
    total: float  # F(z)
    values: Floats  # f in each row
    slopes: Floats  # f′ in each row


class _UserLoss(InterpretedLoss):
    """A user's loss on given rows."""

    definition: ClassVar[Loss]
    _needs_curvature = True
    _latest: _Evaluation | None = None

    def first_order(self) -> Self:
        other = type(self)(self.y, self.weights, self.offset)
        other._needs_curvature = False
        return other

    @cached_property
    def _y(self) -> Floats:
        """A view of y that the user's functions cannot change."""
        return np.broadcast_to(self.y, self.y.shape)

    def _shifted(self, z: Floats) -> Floats:
        return z + self.offset if self.kernel_data.has_offset else z

    def _values(self, z: Floats) -> Floats:
        return self.definition._value(self._shifted(z), self._y)

    def _slopes(self, z: Floats) -> Floats:
        return self.definition._derivative(self._shifted(z), self._y)

    def _bounds_for(self, y: Floats) -> Floats:
        """Return the user's bound on f″ for each of these responses."""
        bound = self.definition.max_curvature
        if not callable(bound):
            return np.full(y.size, bound)
        function = sampled.UserFunction("loss", "max_curvature", bound)
        bounds = function(y)
        for m in np.flatnonzero(~(np.isfinite(bounds) & (bounds >= 0)))[:1]:
            raise function.error(f"should be a finite number ≥ 0, but is {bounds[m]:g} at y = {y[m]:.9g}")
        return bounds

    @cached_property
    def _bounds(self) -> Floats:
        return self._bounds_for(self.y)

    @cached_property
    def _weighted_bounds(self) -> Floats:
        return self.weights * self._bounds

    def largest_curvature(self) -> Floats:
        return self._weighted_bounds

    def _total(self, z: Floats, values: Floats) -> float:
        """Return Σ w·f. An overflow gives ∞, and a sum that is negative by more than rounding error is refused."""
        total = float(self.weights @ values)
        if 0 <= total < math.inf:
            return total
        if not math.isfinite(total):
            return math.inf
        if total < -SETTINGS.small_change * float(self.weights @ np.abs(self._values(-self.offset))):
            m = int(np.argmin(values))
            point = f"z = {self._shifted(z)[m]:.9g}, y = {self.y[m]:.9g}"
            raise self.definition._value.error(_NEGATIVE.format(value=f"{values[m]:.6g}", point=point))
        return 0.0

    def value(self, z: Floats) -> float:
        return self._total(z, self._values(z))

    def noise(self) -> float:
        return EXACT_SPREAD**2 * self.value(np.zeros(self.y.size))

    def _at(self, z: Floats) -> _Evaluation:
        """Evaluate f and f′. The latest result is kept, because each trial of a line search starts from the same z."""
        key = z.tobytes()
        latest = self._latest
        if latest is None or latest.key != key:
            values = self._values(z)
            latest = self._latest = _Evaluation(key, self._total(z, values), values, self._slopes(z))
        return latest

    def _curvatures(self, z: Floats, at: _Evaluation, fraction: float) -> Floats:
        """Return a finite difference for f″, raised to this fraction of f′²/(2f).

        That ratio is the curvature of the parabola that touches both f and 0, so it is positive where f is linear.
        """
        with np.errstate(all="ignore"):
            distance = np.sqrt(2 * at.total / self._weighted_bounds.sum())
            step = SETTINGS.difference_step * (distance + SETTINGS.difference_step * np.abs(self._shifted(z)))
            differences = (self._slopes(z + step) - at.slopes) / step
            least = fraction / 2 * at.slopes**2 / np.abs(at.values)
            return np.fmin(np.fmax(differences, least), self._bounds)

    def expected_curvature(self, z: Floats) -> Floats:
        curvatures = self._curvatures(z, self._at(z), 1.0)
        return self.weights * np.maximum(curvatures, SETTINGS.min_expected_curvature * self._bounds)

    def evaluate(self, z: Floats, residual: Floats, curvature: Floats) -> float:
        at = self._at(z)
        residual[:] = -self.weights * at.slopes
        if self._needs_curvature:
            curvature[:] = self.weights * self._curvatures(z, at, SETTINGS.min_curvature)
        if at.total < math.inf and not math.isfinite(residual.sum()):
            m = int(np.argmin(np.isfinite(at.slopes)))
            raise self.definition._derivative.error(
                f"is not finite at z = {self._shifted(z)[m]:.9g}, y = {self.y[m]:.9g}"
            )
        return at.total

    def divergence(self, z: Floats, change: Floats) -> float:
        at = self._at(z)
        weighted_change = self.weights * change
        largest = float(self._bounds * change @ weighted_change) / 2
        if largest > SETTINGS.small_change * at.total:
            divergence = float(self.weights @ (self._values(z + change) - at.values) - at.slopes @ weighted_change)
        else:  # the trapezoidal rule
            divergence = float((self._slopes(z + change) - at.slopes) @ weighted_change) / 2
        return max(divergence, 0.0) if -math.inf < divergence < largest else largest

    @cached_property
    def _best_constant(self) -> float:
        from scipy.optimize import brentq

        def slope(t: float) -> float:
            return float(self.weights @ self._slopes(np.full(self.y.size, t)))

        at_zero = slope(0.0)
        if at_zero == 0:
            return 0.0
        # By the bound on the curvature, the minimiser is at least this far from 0.
        end = -at_zero / float(self._weighted_bounds.sum())
        while abs(end) < checks.LARGEST:
            if slope(2 * end) * np.sign(at_zero) <= 0:
                return float(brentq(slope, 0.0, 2 * end, xtol=1e-15 * abs(end), maxiter=1000))
            end *= 2
        raise InputError.about("intercept", "has no best value, because this loss keeps falling as it grows")

    def best_constant(self) -> float:
        return self._best_constant

    def require_valid(self) -> None:
        """Check the functions around z = 0 and z = y, on the scale of y and on the scale 1."""
        distinct = np.unique(self.y)
        y = distinct[np.unique(np.linspace(0, distinct.size - 1, SETTINGS.checked_rows).round().astype(int))]
        size = float(np.abs(distinct).max()) or 1.0
        spread = float(np.median(np.abs(distinct - np.median(distinct)))) or size
        nearest = max(1e-3 * min(spread, 1.0), 1e-9 * size)
        reach = np.geomspace(nearest, 30 * max(size, 1.0), SETTINGS.checked_distances)
        distances = np.tile(np.concatenate([-reach, reach])[:, None], y.size)
        if not self._weighted_bounds.any():
            raise InputError.about("loss", "max_curvature is 0 in every row")
        for centres in (y, np.zeros(y.size)):
            grid = sampled.Grid("z", centres, distances, y)
            # Further out, an overflow only makes a solver reject a step.
            within_data = np.abs(grid.points) <= size
            values = grid.sample(self.definition._value, within_data)
            derivative = grid.sample(self.definition._derivative, within_data)
            grid.require_derivative(values, derivative)
            grid.require_shape(values.function, derivative, convex=True)
            grid.refuse(values.values < -values.noise, values.function, _NEGATIVE, value=values.values)
            curvatures, error = grid.slopes(derivative)
            bounds = self._bounds_for(y)
            grid.refuse(
                curvatures > bounds * (1 + sampled.SETTINGS.slope_tolerance) + error,
                values.function._replace(name="max_curvature"),
                "is {bound}, but the second derivative is about {curvature} near {point}",
                bound=bounds,
                curvature=curvatures,
            )


_NEGATIVE = "is {value} at {point}, but a loss must never be negative; subtract its minimum over z"

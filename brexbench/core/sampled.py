"""Call a user's elementwise functions, and check them on sample points before any work is done.

The checks compare neighbouring points by inequalities that also hold across a kink in the second derivative. For
example, the slope of a convex function between two points lies between its derivatives at those points. They allow for
rounding error, which is measured from the function's own values, so they do not depend on the units of the data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from brexbench.core.accurate import EPSILON
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats, Mask


class CheckSettings(NamedTuple):
    """The tolerances of the checks. They lean towards accepting a function, as a false refusal has no remedy."""

    # Each sample point has a neighbour at this fraction of its distance from the centre, for a finite difference.
    difference_step: float = 1e-3
    # A derivative may differ from a finite difference by this fraction, which covers the truncation error.
    slope_tolerance: float = 1e-4
    # Where the two disagree, the derivative is also sampled at this many points within the difference.
    interior_points: int = 30
    # Over this fraction of that distance, a function's second difference is rounding error.
    noise_step: float = 1e-7
    # The rounding error is taken from this quantile of those differences, so that a point on a jump does not set it.
    noise_quantile: float = 0.95
    # It is multiplied by this, since a few samples do not show the worst case.
    noise_factor: float = 64.0


SETTINGS = CheckSettings()


class UserFunction(NamedTuple):
    """A user's function, with the names by which errors refer to it, such as "loss" and "derivative"."""

    field: str
    name: str
    function: Callable[..., Any]

    def __call__(self, first: Floats, *others: Any) -> Floats:
        """Return a float for each entry of `first`. The function gets a copy of it, which it may overwrite."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(first.copy(), *others), float)
        except Exception as error:
            reason = " ".join(f"{type(error).__name__}: {error}".split())
            raise self.error(f"raised {reason}; it is called with arrays, and must work entry by entry") from error
        if values.ndim == 0 and self.name not in ("value", "psi"):  # a derivative or a bound may be constant
            return np.full(first.shape, values)
        if values.shape != first.shape:
            raise self.error(f"should return an array of shape {first.shape}, like its argument, not {values.shape}")
        return values

    def error(self, fault: str) -> InputError:
        return InputError.about(self.field, f"{self.name} {fault}")


def user_function(field: str, name: str, function: Any) -> UserFunction:
    """Wrap an argument that must be a function."""
    if not callable(function):
        raise InputError.about(field, f"{name} should be a function, not {function!r:.60}")
    return UserFunction(field, name, function)


class Samples(NamedTuple):
    """A function's values at the points of a `Grid`, and its rounding error in each column. NaN marks an overflow."""

    function: UserFunction
    values: Floats
    noise: Floats


class Grid:
    """Sample points in close pairs. Each column increases, and belongs to one row of the data or one coefficient.

    Args:
        variable: the name of the functions' argument, for messages.
        centres: a point for each column.
        distances: the nonzero distances of the samples from those centres, with a row for each pair.
        y: the second argument of a loss, for each column.
    """

    def __init__(self, variable: str, centres: Floats, distances: Floats, y: Floats | None = None) -> None:
        distances = np.sort(distances, axis=0)
        pairs = np.stack([distances, distances + SETTINGS.difference_step * np.abs(distances)], axis=1)
        self._distances = pairs.reshape(-1, centres.size)
        self.points = centres + self._distances
        self._variable = variable
        self._y = y

    def _values(self, function: UserFunction, points: Floats) -> Floats:
        if self._y is not None:
            values = function(points.ravel(), np.tile(self._y, len(points))).reshape(points.shape)
        elif points.shape[1] == 1:
            values = function(points.ravel()).reshape(points.shape)
        else:  # the function may have a parameter for each column
            values = np.array([function(row) for row in points])
        return np.where(np.isfinite(values), values, np.nan)

    def sample(self, function: UserFunction, must_be_finite: Mask | bool = True) -> Samples:
        """Evaluate a function, and measure its rounding error."""
        values = self._values(function, self.points)
        self.refuse(np.isnan(values) & must_be_finite, function, "is not finite at {point}")
        step = SETTINGS.noise_step * self._distances
        before, after = self._values(function, self.points - step), self._values(function, self.points + step)
        second_differences = np.nan_to_num(np.abs((before - values) + (after - values)))
        measured = np.quantile(second_differences, SETTINGS.noise_quantile, axis=0)
        largest = np.nan_to_num(np.abs(values)).max(axis=0)
        return Samples(function, values, SETTINGS.noise_factor * (measured + EPSILON * largest))

    def refuse(self, wrong: Mask, function: UserFunction, fault: str, **numbers: Floats) -> None:
        """Raise an error about a point at which `wrong` holds. `fault` is a template with {point} and the `numbers`."""
        if not wrong.any():
            return
        places = np.argwhere(wrong)
        row, column = places[len(places) // 2]  # a typical one, and not the most extreme
        point = f"{self._variable} = {self.points[row, column]:.9g}"
        if self._y is not None:
            point += f", y = {self._y[column]:.9g}"
        shown = {name: f"{np.broadcast_to(array, wrong.shape)[row, column]:.6g}" for name, array in numbers.items()}
        raise function.error(fault.format(point=point, **shown))

    def slopes(self, samples: Samples) -> tuple[Floats, Floats]:
        """Return the slope from each point to the next, and a bound on its rounding error."""
        with np.errstate(all="ignore"):
            widths = np.diff(self.points, axis=0)
            slopes = np.diff(samples.values, axis=0) / widths
            argument_error = SETTINGS.noise_factor * EPSILON * np.abs(self.points[1:] * slopes)
            return slopes, (samples.noise + argument_error) / widths

    def require_derivative(self, samples: Samples, derivative: Samples) -> None:
        """Refuse a derivative unless each pair's slope is a value that it takes between the pair's points."""
        slopes, error = self.slopes(samples)
        left, right = derivative.values[:-1], derivative.values[1:]
        error = error + SETTINGS.slope_tolerance * (np.abs(left) + np.abs(right))
        too_high, too_low = slopes < np.minimum(left, right) - error, slopes > np.maximum(left, right) + error
        too_high[1::2] = too_low[1::2] = False  # these neighbours belong to different pairs
        if (too_high | too_low).any():  # the derivative may oscillate between the two points
            for fraction in np.random.default_rng(0).random(SETTINGS.interior_points):
                between = self._values(derivative.function, self.points[:-1] + fraction * np.diff(self.points, axis=0))
                too_high &= slopes < between - error
                too_low &= slopes > between + error
        fault = f"is {{given}} at {{point}}, but a finite difference of {samples.function.name} gives {{slope}}"
        self.refuse(too_high | too_low, derivative.function, fault, given=left, slope=slopes)

    def require_shape(self, function: UserFunction, derivative: Samples, convex: bool) -> None:
        """Refuse a function that is not convex, or not concave, as its derivative shows."""
        slopes, error = self.slopes(derivative)
        if convex:
            wrong, fault = slopes < -error, "is not convex: its derivative falls from {left} to {right} after {point}"
        else:
            wrong, fault = slopes > error, "is not concave: its derivative rises from {left} to {right} after {point}"
        self.refuse(wrong, function, fault, left=derivative.values[:-1], right=derivative.values[1:])

"""Comparisons with their uncertainty. Instances are independent draws, and every interval is a 95% one."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from brexbench.core.result import GAP

_UPPER_QUANTILE = 0.975
_MOST_DECIMALS = 5


class Interval(NamedTuple):
    """An estimate between the ends of its interval."""

    estimate: float
    low: float
    high: float

    def is_below(self, level: float) -> bool | None:
        """None if the interval leaves that open."""
        if self.high < level:
            return True
        return False if self.low >= level else None

    def is_above(self, level: float) -> bool | None:
        return self.scaled(-1).is_below(-level)

    def scaled(self, factor: float) -> "Interval":
        low, high = sorted((factor * self.low, factor * self.high))
        return Interval(factor * self.estimate, low, high)

    def __str__(self) -> str:
        """With two digits of the half-width."""
        half = (self.high - self.low) / 2
        if half == 0 or not math.isfinite(half):
            return f"{self.estimate + 0.0:.3g}" if math.isfinite(self.estimate) else "n/a"
        decimals = max(1 - math.floor(math.log10(half)), 0)
        if decimals > _MOST_DECIMALS:
            return f"{self.estimate:.2g} ± {half:.2g}"
        return f"{self.estimate:.{decimals}f} ± {half:.{decimals}f}"


class Paired(NamedTuple):
    """One method against another on the same instances. To win is to end lower."""

    difference: Interval
    wins: int
    ties: int
    losses: int

    @property
    def counts(self) -> str:
        return f"{self.wins}/{self.ties}/{self.losses}"


def mean(values: ArrayLike, draws: ArrayLike | None = None) -> Interval:
    """Student's interval for the mean of the finite values. One value alone bounds nothing.

    Values with the same whole number in `draws` are not independent, and count as one, their mean.
    """
    sample = np.asarray(values, float)
    finite = np.isfinite(sample)
    sample = sample[finite]
    if draws is not None:
        draw = np.unique(np.asarray(draws)[finite], return_inverse=True)[1]
        sample = np.bincount(draw, sample) / np.bincount(draw)
    if sample.size < 2:
        return Interval(float(sample[0]) if sample.size else math.nan, -math.inf, math.inf)
    centre = float(sample.mean())
    half = float(stdtrit(sample.size - 1, _UPPER_QUANTILE) * sample.std(ddof=1)) / math.sqrt(sample.size)
    return Interval(centre, centre - half, centre + half)


def share(successes: int, count: int) -> Interval:
    """Wilson's interval, which stays inside [0, 1] and is not empty at either end."""
    z = float(ndtri(_UPPER_QUANTILE))
    centre = (successes + z**2 / 2) / (count + z**2)
    half = z * math.sqrt(successes * (count - successes) / count + z**2 / 4) / (count + z**2)
    return Interval(successes / count, max(centre - half, 0.0), min(centre + half, 1.0))


def paired(first: ArrayLike, second: ArrayLike, draws: ArrayLike | None = None) -> Paired:
    """first − second, on the instances where both have a value. Values within a relative 1e-6 tie."""
    own, other = np.asarray(first, float), np.asarray(second, float)
    with np.errstate(invalid="ignore"):
        tied = np.abs(own - other) <= GAP * np.minimum(np.abs(own), np.abs(other))
        differences = np.where(tied, 0.0, own - other)
    return Paired(mean(differences, draws), int((differences < 0).sum()), int(tied.sum()), int((differences > 0).sum()))

"""The constants of the margins, and sums that keep their digits."""

import math

import numpy as np

from .blocks import Array

EPS = 2.0**-52  # twice the relative error of one operation
TINY = 1e-200  # more than all that underflow can lose, and far less than any loss that the data's range allows
BATCH = 2**18  # numbers in an array that is worked on at once: 2 MB, which a cache holds


def product(A: Array, x: Array) -> Array:
    """Ax, to 13 digits or so however its terms cancel. Rows that lose over 3 digits are summed exactly."""
    result = A @ x
    rows = np.flatnonzero(np.abs(A) @ np.abs(x) > 1e3 * np.abs(result))
    terms = np.hstack([left * right for left in _halves(A[rows]) for right in _halves(x)])
    if not np.abs(terms).sum() < np.inf:
        return np.full(result.size, np.nan)
    result[rows] = [math.fsum(row) for row in terms.tolist()]
    return result


def _halves(a: Array) -> tuple[Array, Array]:
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    scaled = (2.0**27 + 1) * a
    high = scaled - (scaled - a)
    return high, a - high


def difference(a: Array, b: Array) -> tuple[Array, Array]:
    """a − b as it is rounded, and what the rounding lost (Knuth's two-sum)."""
    rounded = a - b
    taken = a - rounded
    return rounded, (a - (rounded + taken)) + (taken - b)

"""The rules from which each margin is derived, and sums that are exact.

1. An operation errs by at most ε/2 of its result. exp, log and their kin are taken to err by at most 2ε.
2. So a sum of m terms or products, in any order, errs by little over m·ε/2 of the sum of their sizes. Its margin is
   (m + 8)·ε of that. The half that is spare, with the 8, pays for the few roundings around the sum and in the margin.
3. An underflow loses at most 5e-324. Where it is then multiplied by the data, that is by at most 1e70 in all, or
   a margin of rule 2 is larger. TINY pays for the rest, in as many rows as a file can have.
4. An overflow gives ∞ or NaN. That ends as 0 in a lower bound on the loss, and as ∞ in an upper one.
"""

import math

import numpy as np

from .blocks import Array

EPS = 2.0**-52
TINY = 1e-200  # far less than any loss that the data's range allows
UNDERFLOW = 1e-300  # more than underflow can lose in one row
BATCH = 2**18  # numbers in an array that is worked on at once: 2 MB, which a cache holds


def products(A: Array, x: Array) -> tuple[Array, Array]:
    """Numbers whose sum in each row is that of Ax (Dekker's product), and by how much underflow may make it miss."""
    rounded = A * x
    a_high, a_low = _halves(A)
    x_high, x_low = _halves(x)
    errors = a_low * x_low - (((rounded - a_high * x_high) - a_low * x_high) - a_high * x_low)
    # The last bit of a product is above 2⁻¹⁰⁶ of it, so nothing underflows in one of 1e-250.
    underflows = (np.abs(rounded) < 1e-250) & (A != 0) & (x != 0)
    return np.hstack([rounded, errors[:, errors.any(axis=0)]]), UNDERFLOW * underflows.any(axis=1)


def _halves(a: Array) -> tuple[Array, Array]:
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    scaled = (2.0**27 + 1) * a
    high = scaled - (scaled - a)
    return high, a - high


def sums(*parts: Array | float) -> Array:
    """Each row's exact sum, rounded to within 0.51ε; or NaN near an overflow. A part is a matrix, a column or a number.

    Knuth's two-sum gives what each addition lost. Adding up m such losses errs by m·ε/2 of their sizes, and a row in
    which that could be ε/128 of the sum is summed exactly.
    """
    rows = len(np.asarray(parts[0]))
    terms = np.vstack([np.transpose(part) if np.ndim(part) else np.full(rows, part) for part in parts])
    if not np.abs(terms).sum() < 1e307:
        return np.full(rows, np.nan)
    partial = np.cumsum(terms, axis=0)
    added = partial[1:] - partial[:-1]
    errors = (partial[:-1] - (partial[1:] - added)) + (terms[1:] - added)
    total = partial[-1] + errors.sum(axis=0)
    doubtful = 64 * len(terms) * np.abs(errors).sum(axis=0) > np.abs(total)
    total[doubtful] = [math.fsum(row) for row in terms.T[doubtful].tolist()]
    return total

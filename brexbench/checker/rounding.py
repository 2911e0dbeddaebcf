"""The rules from which every rounding margin is derived, and error-free sums and products.

A margin is an amount by which a computed number is moved in the safe direction, so that it bounds the exact one. With ε
= 2⁻⁵², the rules are:

1. An arithmetic operation has a relative error of at most ε/2. For exp, log and similar functions, we assume 2ε.
2. A sum of m terms or products, in any order, therefore has an error of little more than m·ε/2 times the sum of their
   magnitudes. Its margin is (m + 8)·ε times that sum. The spare half and the 8 cover the few roundings around the sum
   and in the margin itself.
3. An underflow loses at most 5e-324. Where the result is then multiplied by data, either the factor is at most 1e70 in
   all, or a margin of rule 2 is larger. TINY covers the rest, for as many rows as a file can have.
4. An overflow gives ∞ or NaN. That ends as 0 in a lower bound on the loss, and as ∞ in an upper bound.

This is part of the independent checker of proof files.
"""

import math

import numpy as np

from .blocks import Array

EPS = 2.0**-52
TINY = 1e-200  # far less than any loss that the data's range allows
UNDERFLOW = 1e-300  # more than underflow can lose in one row
BATCH = 2**18  # the entries that are processed at once, which is 2 MB and fits in a processor's cache


def products(A: Array, x: Array) -> tuple[Array, Array]:
    """Return terms whose exact sum in each row is that row of Ax (Dekker's product), and a bound on any underflow."""
    rounded = A * x
    a_high, a_low = _halves(A)
    x_high, x_low = _halves(x)
    errors = a_low * x_low - (((rounded - a_high * x_high) - a_low * x_high) - a_high * x_low)
    # The last bit of a product is above 2⁻¹⁰⁶ of it, so nothing underflows in one of 1e-250.
    underflows = (np.abs(rounded) < 1e-250) & (A != 0) & (x != 0)
    return np.hstack([rounded, errors[:, errors.any(axis=0)]]), np.where(underflows.any(axis=1), UNDERFLOW, 0.0)


def _halves(a: Array) -> tuple[Array, Array]:
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    scaled = (2.0**27 + 1) * a
    high = scaled - (scaled - a)
    return high, a - high


def sums(*parts: Array | float) -> Array:
    """Return each row's exact sum, rounded with a relative error of at most 0.51ε, or NaN near an overflow.

    Each part is a matrix, a column or a number. Knuth's two-sum gives the exact error of each addition. Adding up m
    such errors is itself in error by m·ε/2 of their magnitudes, and a row in which that could reach ε/128 of the sum is
    summed exactly instead.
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

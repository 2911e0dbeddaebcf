"""Columns in exact rational arithmetic, and linear dependencies among them.

Every float is a rational number, so a dependency can be verified without any tolerance. Its coefficients are called
factors, and the residual that they leave is called the remainder.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import linalg

from brexbench.core.accurate import EPSILON
from brexbench.core.kernels.jit import Floats, Mask
from brexbench.core.numerics import elimination

# A dependency holds up to rounding if its remainder is at most this fraction of its terms. Files often hold 15 digits,
# which is an error of 23 machine epsilons.
ROUNDING = 32 * EPSILON
# Integers below this are stored as int64, because Python's own integers are a hundred times slower.
_WORD = 2**62
# The limit on the length of a factor. A proof file holds factors as text, and Python refuses to write an integer of
# more than about 14,000 bits.
MAX_BITS = 8000


class FactorSettings(NamedTuple):
    """How the exact factors of a dependency are sought."""

    # Pairs of a largest denominator and a relative distance, which are tried in order. A computed factor is replaced by
    # a fraction that satisfies one. A larger denominator must match more closely, as it more easily does by chance.
    simple_fractions: tuple[tuple[int, float], ...] = ((100, 1e-6), (10_000, 1e-9))
    # Exact elimination takes about a third of a second on this many columns of arbitrary floats.
    max_float_columns: int = 24
    # It takes as long on this many columns whose numerators fit in an int64.
    max_integer_columns: int = 80


SETTINGS = FactorSettings()


class ExactColumn(NamedTuple):
    """A column of rational numbers with a common denominator."""

    numerators: elimination.Integers  # or an int64 array, if they all fit
    denominator: int
    largest: int  # the largest absolute value of a numerator

    @classmethod
    def of(cls, values: Floats) -> "ExactColumn":
        """Convert a column of floats exactly."""
        largest = np.abs(values).max()
        if largest < _WORD and np.array_equal(values, np.rint(values)):
            return cls(values.astype(np.int64), 1, int(largest))
        mantissas, exponents = np.frexp(values)
        lowest = min(int(exponents.min()), 0)
        numerators = np.ldexp(mantissas, 53).astype(np.int64).astype(object) << (exponents - lowest).astype(object)
        denominator = 2 ** (53 - lowest)
        bits = int(np.bitwise_or.reduce(numerators, initial=denominator))
        common = bits & -bits  # the largest power of 2 that divides them all, as short numbers are faster
        numerators //= common
        return cls(numerators, denominator // common, int(np.abs(numerators).max()))

    def integers(self) -> elimination.Integers:
        """Return the numerators as Python integers, which cannot overflow."""
        return self.numerators.astype(object)

    def at(self, row: int) -> Fraction:
        return Fraction(int(self.numerators[row]), self.denominator)

    def rounded(self) -> Floats:
        return (self.numerators.astype(object) / self.denominator).astype(float)

    def size(self) -> float:
        """Return the largest absolute value of an entry."""
        return self.largest / self.denominator

    def vanishes(self, rows: Mask) -> bool:
        """Return whether the column is 0 in all of these rows."""
        return not self.largest or not self.numerators[rows].any()


class LinearDependency(NamedTuple):
    """The identity column − Σ factor·other = remainder, in the user's units. An intercept is a column of ones."""

    column: int
    others: tuple[int, ...]
    factors: tuple[Fraction, ...]
    remainder: ExactColumn | None  # None if it is 0 in every row


def combine(columns: Sequence[ExactColumn], factors: Sequence[Fraction]) -> ExactColumn:
    """Return Σ factor·column."""
    scaled_factors = [factor / column.denominator for column, factor in zip(columns, factors, strict=True)]
    denominator = math.lcm(*(factor.denominator for factor in scaled_factors))
    multiples = [int(factor * denominator) for factor in scaled_factors]
    size = sum(abs(multiple) * max(column.largest, 1) for column, multiple in zip(columns, multiples, strict=True))
    total = np.zeros(columns[0].numerators.size, np.int64 if size < _WORD else object)
    for column, multiple in zip(columns, multiples, strict=True):
        if multiple:
            total += column.numerators.astype(total.dtype, copy=False) * multiple
    return ExactColumn(total, denominator, int(np.abs(total).max()))


def remainder(target: ExactColumn, others: Sequence[ExactColumn], factors: Sequence[Fraction]) -> ExactColumn:
    """Return target − Σ factor·other."""
    return combine([target, *others], [Fraction(1), *(-factor for factor in factors)])


def is_rounding(
    residual: ExactColumn, target: ExactColumn, others: Sequence[ExactColumn], factors: Sequence[Fraction]
) -> bool:
    """Return whether the residual of a dependency is small enough to be the rounding error of the stored data."""
    size = target.size() + sum(abs(factor) * other.size() for other, factor in zip(others, factors, strict=True))
    return residual.size() <= ROUNDING * size


def simplest(value: float) -> Fraction:
    """Return a simple fraction that is close to the value, or else the value itself as a fraction."""
    if 0 < abs(value) < 1:
        return 1 / simplest(1 / value)
    for denominator, distance in SETTINGS.simple_fractions:
        simple = Fraction(value).limit_denominator(denominator)
        if abs(simple - value) <= distance * abs(value):
            return simple
    return Fraction(value)


def are_simple(factors: Sequence[Fraction]) -> bool:
    """Return whether each factor has a small numerator or a small denominator."""
    return all(min(abs(factor.numerator), factor.denominator) <= SETTINGS.simple_fractions[-1][0] for factor in factors)


def solve_factors(
    target: ExactColumn, others: Sequence[ExactColumn], values: Floats, rows: Mask
) -> list[Fraction] | None:
    """Return the factors of the exact dependency on these rows, if there is one, or None if that is too costly to find.

    `values` holds the other columns in floating point. A pivoted QR factorisation of it picks independent rows, and the
    factors are solved for on those alone. The caller must check them on the remaining rows.
    """
    fits_int64 = all(column.numerators.dtype != object for column in (target, *others))
    if not 0 < len(others) <= (SETTINGS.max_integer_columns if fits_int64 else SETTINGS.max_float_columns):
        return None
    scaled = values[:, rows] / np.abs(values).max(axis=1, keepdims=True)
    pivot_rows = np.flatnonzero(rows)[linalg.qr(scaled, mode="r", pivoting=True)[1][: len(others)]]
    columns = [column.numerators[pivot_rows].astype(object) for column in (*others, target)]
    *multiples, last = elimination.exact_residual(columns, np.arange(pivot_rows.size)).factors
    if last.bit_length() > MAX_BITS:
        return None
    return [
        Fraction(-multiple * other.denominator, last * target.denominator)
        for multiple, other in zip(multiples, others, strict=True)
    ]

"""Columns as exact fractions, and linear relations among them. Floats are fractions, so these need no tolerance."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from brexbench.core.accurate import EPSILON
from brexbench.core.kernels.jit import Floats
from brexbench.core.numerics import elimination

# A relation holds up to rounding if it misses by this share of its terms. Files often hold 15 digits, which is 23 ε.
ROUNDING = 32 * EPSILON
# Whole numbers below this are kept in machine words, as Python's own are a hundred times slower.
_WORD = 2**62
# A computed factor is taken for a fraction that is as simple and as near as one of these pairs says.
_SIMPLE = ((100, 1e-6), (10_000, 1e-9))
# Elimination in whole numbers takes about a third of a second at this many columns, of full and of short numbers.
_MOST_LONG, _MOST_SHORT = 24, 80
# Python writes no number of over 14,000 bits as text, and a proof file holds the factors so.
MOST_BITS = 8000


class Column(NamedTuple):
    """numerators/denominator."""

    numerators: Any
    denominator: int
    largest: int  # among the numerators' sizes

    @classmethod
    def of(cls, values: Floats) -> "Column":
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
        """The numerators as Python's own, which no product overflows."""
        return self.numerators.astype(object)

    def at(self, row: int) -> Fraction:
        return Fraction(int(self.numerators[row]), self.denominator)

    def rounded(self) -> Floats:
        return (self.numerators.astype(object) / self.denominator).astype(float)

    def size(self) -> float:
        return self.largest / self.denominator

    def vanishes(self, rows: Any) -> bool:
        return not self.largest or not self.numerators[rows].any()


class Relation(NamedTuple):
    """column − Σ factors·others = `left`, in the user's units. An intercept is a column of ones."""

    column: int
    others: tuple[int, ...]
    factors: tuple[Fraction, ...]
    left: Column | None  # None if it is 0 in every row


def combine(columns: Sequence[Column], factors: Sequence[Fraction]) -> Column:
    """Σ factor·column."""
    shares = [factor / column.denominator for column, factor in zip(columns, factors, strict=True)]
    denominator = math.lcm(*(share.denominator for share in shares))
    multiples = [int(share * denominator) for share in shares]
    size = sum(abs(multiple) * max(column.largest, 1) for column, multiple in zip(columns, multiples, strict=True))
    total = np.zeros(columns[0].numerators.size, np.int64 if size < _WORD else object)
    for column, multiple in zip(columns, multiples, strict=True):
        if multiple:
            total += column.numerators.astype(total.dtype, copy=False) * multiple
    return Column(total, denominator, int(np.abs(total).max()))


def remainder(target: Column, others: Sequence[Column], factors: Sequence[Fraction]) -> Column:
    """target − Σ factor·other."""
    return combine([target, *others], [Fraction(1), *(-factor for factor in factors)])


def is_rounding(left: Column, target: Column, others: Sequence[Column], factors: Sequence[Fraction]) -> bool:
    """Whether the remainder `left` is no more than the rounding of the stored numbers."""
    size = target.size() + sum(abs(factor) * other.size() for other, factor in zip(others, factors, strict=True))
    return left.size() <= ROUNDING * size


def simplest(value: float) -> Fraction:
    """A simple fraction that is near the value, or else the value."""
    if 0 < abs(value) < 1:
        return 1 / simplest(1 / value)
    for denominator, nearness in _SIMPLE:
        simple = Fraction(value).limit_denominator(denominator)
        if abs(simple - value) <= nearness * abs(value):
            return simple
    return Fraction(value)


def are_simple(factors: Sequence[Fraction]) -> bool:
    return all(min(abs(factor.numerator), factor.denominator) <= _SIMPLE[-1][0] for factor in factors)


def solved(target: Column, others: Sequence[Column], values: Floats, rows: Any) -> list[Fraction] | None:
    """The factors of an exact relation on these rows, if there is one. None if that is too long to find out.

    They are solved for on a few rows, which `values`, the others in floating point, show to be independent.
    """
    short = all(column.numerators.dtype != object for column in (target, *others))
    if not 0 < len(others) <= (_MOST_SHORT if short else _MOST_LONG):
        return None
    scaled = values[:, rows] / np.abs(values).max(axis=1, keepdims=True)
    telling = np.flatnonzero(rows)[linalg.qr(scaled, mode="r", pivoting=True)[1][: len(others)]]
    columns = [column.numerators[telling].astype(object) for column in (*others, target)]
    *multiples, last = elimination.relate(columns, np.arange(telling.size)).factors
    if last.bit_length() > MOST_BITS:
        return None
    return [
        Fraction(-multiple * other.denominator, last * target.denominator)
        for multiple, other in zip(multiples, others, strict=True)
    ]

"""Exact rational arithmetic on the problem's columns, with which the linear dependencies in a file are verified.

This is part of the independent checker of proof files.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from .blocks import Array, Block, require
from .problem import Problem

# The limit on the common denominator of a sum, which keeps a file from demanding endless arithmetic.
_MAX_BITS = 2**16

Column = tuple[Array, int]  # numerators as Python integers, and their common denominator


class Columns:
    """The uncentred columns as exact fractions, converted on demand. The intercept's column is all ones.

    `known` holds the columns that have been converted, or that the caller has replaced.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.known: dict[int, Column] = {}

    def given(self, j: int) -> Array:
        """Return column j in floating point, as the file stores it."""
        if j == self._problem.n_columns:
            return np.ones(self._problem.y.size)
        column = self._problem.A[:, [j]]
        return np.ravel(column.toarray() if sparse.issparse(column) else column)

    def __getitem__(self, j: int) -> Column:
        if j not in self.known:
            values, indices = np.unique(self.given(j), return_inverse=True)
            ratios = [value.as_integer_ratio() for value in values.tolist()]
            common = max(denominator for _, denominator in ratios)
            self.known[j] = (
                np.array([numerator * (common // denominator) for numerator, denominator in ratios], object)[indices],
                common,
            )
        return self.known[j]

    def parsed(self, stated: Any) -> tuple[int, list[int], list[Fraction]]:
        """Validate a dependency from the file, and return its column, the other columns, and a factor for each."""
        require(
            isinstance(stated, list) and list(map(type, stated)) == [int, list, list],
            "a linear dependency is malformed",
        )
        column, others, factors = stated
        count = self._problem.n_columns + self._problem.intercept
        valid = all(type(j) is int and 0 <= j < count for j in (column, *others))
        require(
            valid and column not in others and len(others) == len(factors), "a linear dependency's columns are wrong"
        )
        return column, others, list(map(fraction, factors))

    def sum(self, columns: list[int], factors: list[Fraction]) -> Column:
        """Return Σ factor·column exactly."""
        ratios = [factor / self[j][1] for j, factor in zip(columns, factors, strict=True)]
        common = 1
        for ratio in ratios:
            common = math.lcm(common, ratio.denominator)
            require(common.bit_length() <= _MAX_BITS, "a linear dependency's numbers are too long")
        total = np.zeros(self._problem.y.size, object)
        for j, ratio in zip(columns, ratios, strict=True):
            rows = np.flatnonzero(self[j][0])
            total[rows] += self[j][0][rows] * int(ratio * common)
        return total, common


def fraction(pair: Any) -> Fraction:
    """Validate a pair [numerator, denominator] from the file, and return it as a fraction."""
    valid = isinstance(pair, list) and list(map(type, pair)) == [int, int] and pair[1] > 0
    require(valid, "a linear dependency's factors should be fractions")
    return Fraction(*pair)


def listed(block: Block, name: str) -> list[Any]:
    """Return a field of the block that must be a list."""
    require(isinstance(block.fields.get(name), list), f"`{name}` should be a list")
    return block.fields[name]

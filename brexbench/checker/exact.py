"""The problem's columns as exact fractions, and sums of them that a file states."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from .blocks import Array, Block, require
from .problem import Problem

_MAX_BITS = 2**16  # in the common denominator of a sum, which keeps a file from asking for endless arithmetic

Column = tuple[Array, int]  # Python integers, and their denominator


class Columns:
    """They are not centred, and an intercept's is all ones. `known` has those that were used, or put in their place."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.known: dict[int, Column] = {}

    def given(self, j: int) -> Array:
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
        """A column, some others, and a factor for each of those."""
        require(isinstance(stated, list) and list(map(type, stated)) == [int, list, list], "a relation is malformed")
        column, others, factors = stated
        count = self._problem.n_columns + self._problem.intercept
        valid = all(type(j) is int and 0 <= j < count for j in (column, *others))
        require(valid and column not in others and len(others) == len(factors), "a relation's columns are wrong")
        return column, others, list(map(fraction, factors))

    def sum(self, columns: list[int], factors: list[Fraction]) -> Column:
        ratios = [factor / self[j][1] for j, factor in zip(columns, factors, strict=True)]
        common = 1
        for share in ratios:
            common = math.lcm(common, share.denominator)
            require(common.bit_length() <= _MAX_BITS, "a relation's numbers are too long")
        total = np.zeros(self._problem.y.size, object)
        for j, share in zip(columns, ratios, strict=True):
            rows = np.flatnonzero(self[j][0])
            total[rows] += self[j][0][rows] * int(share * common)
        return total, common


def fraction(pair: Any) -> Fraction:
    valid = isinstance(pair, list) and list(map(type, pair)) == [int, int] and pair[1] > 0
    require(valid, "a relation's factors should be fractions")
    return Fraction(*pair)


def listed(block: Block, name: str) -> list[Any]:
    require(isinstance(block.fields.get(name), list), f"`{name}` should be a list")
    return block.fields[name]

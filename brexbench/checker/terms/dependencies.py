"""The table of a proof with whole terms: its columns, and relations among them in exact fractions."""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..blocks import Array, Block, require
from ..design import Design
from ..exact import Columns, listed
from ..problem import Change
from ..rounding import EPS, UNDERFLOW

_MAX_ENTRIES = 2**28
_ROUNDING = Fraction(33 * EPS)  # of the size of a relation's terms
_MAX_CHANGE = 2e-6  # of the length of a column that is recomputed
_TRIAL_EIGENVALUES = (0.9e-5, 0.9e-8, 0.9e-11)  # least squared singular values that are tried


class Dependency(NamedTuple):
    column: int
    others: list[int]
    violated_rows: Array  # the rows in which the others do not give the column


class Table:
    """`columns[j]` is column j less a constant, to one rounding in each entry."""

    def __init__(self, block: Block, design: Design) -> None:
        problem = design.problem
        require(design.n_rows * design.n_columns <= _MAX_ENTRIES, "the table is too large for a proof with whole terms")
        A = problem.A.toarray() if sparse.issparse(problem.A) else problem.A
        self.design = design
        self.remarks: list[str] = []
        given = np.vstack([A.T, np.ones((int(problem.intercept), design.n_rows))])
        self._exact = Columns(problem)
        self.changes: dict[int, Change] = {}  # what recomputing has added to a column
        self._means = np.zeros(design.n_columns)
        if problem.intercept and problem.loss != "kl":
            self._means[:-1] = design.weights @ A / problem.total_weight
        self.columns = given - self._means[:, None]
        for stated in listed(block, "recomputed"):
            self._recompute(*self._exact.parsed(stated))

    def _recompute(self, column: int, others: list[int], factors: list[Fraction]) -> None:
        problem = self.design.problem
        require(
            column < problem.n_columns and column not in self._exact.known, "a column is recomputed after it was used"
        )
        remainder, common = self._exact.sum([column, *others], [Fraction(-1), *factors])
        largest = [Fraction(np.abs(self._exact.given(j)).max()) for j in (column, *others)]
        require(len(set(others)) == len(others), "a relation's columns are wrong")
        # Dependent columns could have huge factors that cancel, and so buy any miss.
        independent = (
            singular_value_bound(self.gram(np.array(others, int), self.design.weights), self.design.n_rows) > 0
        )
        shares = [abs(factor) if independent else min(abs(factor), Fraction(1)) for factor in factors]
        size = sum(share * entry for share, entry in zip([Fraction(1), *shares], largest, strict=True))
        largest_change = Fraction(np.abs(remainder).max(), common)
        require(largest_change <= min(_ROUNDING * size, largest[0]), "a relation does not hold up to rounding")
        require(
            not (largest_change and self.design.is_zero[column]), "a constant column is recomputed as one that is not"
        )
        added = (remainder / common).astype(float)
        ratios = map(float.as_integer_ratio, added.tolist())
        rounded = np.array(
            [
                numerator * common != entry * denominator
                for entry, (numerator, denominator) in zip(remainder, ratios, strict=True)
            ]
        )
        if largest_change:
            self.changes[column] = Change(added, rounded * (EPS * np.abs(added) + UNDERFLOW))
        change = math.sqrt(self.design.weights @ added**2)
        require(change <= _MAX_CHANGE * self.design.norms[column], "a relation does not hold up to rounding")
        exact, common = self._exact.known[column] = self._exact.sum(others, factors)
        numerator, denominator = self._means[column].as_integer_ratio()
        self.columns[column] = (exact * denominator - numerator * common) / (common * denominator)
        names = [*(problem.names or (f"column {j}" for j in range(problem.n_columns))), "1"]
        parts = (f"{_shown(factor)}*{names[j]}" for j, factor in zip(others, factors, strict=True))
        self.remarks.append(f"{names[column]} is taken as {' '.join(parts)}, which it is up to rounding")

    def dependency(self, stated: Any) -> Dependency:
        column, others, factors = self._exact.parsed(stated)
        return Dependency(
            column, others, np.flatnonzero(self._exact.sum([column, *others], [Fraction(-1), *factors])[0])
        )

    @cached_property
    def magnitudes(self) -> Array:
        return np.abs(self.columns)

    @cached_property
    def augmented_gram(self) -> Array | None:
        """The Gram matrix of the columns and y, unless that is larger than the table and not small."""
        if self.design.n_columns > max(self.design.n_rows, 2000):
            return None
        scaled = np.vstack([self.columns, self.design.y]) * np.sqrt(self.design.weights)
        return scaled @ scaled.T

    def gram(self, columns: Array, weights: Array | None = None) -> Array:
        if weights is None and self.augmented_gram is not None:
            return self.augmented_gram.take(columns, axis=0).take(columns, axis=1)
        scaled = self.columns[columns] * np.sqrt(self.design.weights if weights is None else weights)
        return scaled @ scaled.T


def _shown(factor: Fraction) -> str:
    return f"{float(factor):+.15g}" if abs(factor) < 1e300 else "+(a huge factor)"


def reduce(present: Array, dependencies: Iterable[Dependency], counted: Array, owner: Array) -> None:
    """Take out each column that others which are present give on the counted rows. Their span stays the same.

    `owner` has the one term, if any, without which a column's coefficient is 0. A stand-in for another's has none.
    """
    for column, others, violated_rows in dependencies:
        if present[column] and present[others].all() and not counted[violated_rows].any():
            present[column] = False
            owner[others] = np.where(owner[others] == owner[column], owner[column], 0)


def is_definite(H: Array, rows: int, square: float) -> bool:
    """Whether H ⪰ square·diag(H) is proved, for the exact matrix of which H is a computed sum over `rows` rows.

    The margin is that of `Design.can_extract`.
    """
    margin = len(H) * (rows + 2 * len(H) + 8) * EPS
    try:
        factor = np.linalg.cholesky(H - np.diag((square + margin) * H.diagonal()))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(factor).all() and (H.diagonal() > 1e-250).all())


def singular_value_bound(H: Array, rows: int) -> float:
    """At most the least singular value of the columns whose Gram matrix is H, at length 1; or 0."""
    return next((math.sqrt(square) for square in _TRIAL_EIGENVALUES if is_definite(H, rows, square)), 0.0)

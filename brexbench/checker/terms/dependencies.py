"""The columns of a proof over whole terms, and proofs that they are linearly dependent or independent.

A dependency is verified in exact rational arithmetic. Independence is proved by a Cholesky factorisation with a margin
for rounding. A dependency that holds only up to the rounding of the data, such as a total beside its parts, can be made
exact by recomputing one column from the others. The verdict then says so.

This is part of the independent checker of proof files. A *margin* is an allowance for rounding error, by which a
computed number is moved in the safe direction.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..blocks import Array, Block, require
from ..design import Design
from ..exact import Columns, listed
from ..problem import Change
from ..rounding import EPS, UNDERFLOW

# The limit on the size of the dense table, which is 2 GB.
_MAX_ENTRIES = 2**28
# Recomputing may change an entry by at most this fraction of the magnitude of the dependency's terms.
_ROUNDING = Fraction(33 * EPS)
# It may change the column by at most this fraction of its norm.
_MAX_CHANGE = 2e-6
# The lower bounds on the smallest eigenvalue of a Gram matrix with unit diagonal that are tried, in this order.
_TRIAL_EIGENVALUES = (0.9e-5, 0.9e-8, 0.9e-11)
_NOT_ROUNDING = "a linear dependency does not hold up to rounding"


class Dependency(NamedTuple):
    """The claim that a column is a linear combination of others, which holds exactly outside `violated_rows`."""

    column: int
    others: list[int]
    violated_rows: Array


class Table:
    """The dense table of columns. `columns[j]` is column j minus a constant, with one rounding in each entry."""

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
        """Replace a column by Σ factor·other, after checking that this changes it only by rounding error."""
        problem = self.design.problem
        is_unused = column < problem.n_columns and column not in self._exact.known
        require(is_unused, "a column is recomputed after it was used")
        remainder, common = self._exact.sum([column, *others], [Fraction(-1), *factors])
        require(len(set(others)) == len(others), "a linear dependency's columns are wrong")
        largest_change = Fraction(np.abs(remainder).max(), common)
        require(largest_change <= self._allowed_change(column, others, factors), _NOT_ROUNDING)
        changes_constant = largest_change and self.design.is_zero[column]
        require(not changes_constant, "a constant column is recomputed as one that is not")
        change = _rounded_change(remainder, common)
        require(
            math.sqrt(self.design.weights @ change.added**2) <= _MAX_CHANGE * self.design.norms[column], _NOT_ROUNDING
        )
        if largest_change:
            self.changes[column] = change

        exact, common = self._exact.known[column] = self._exact.sum(others, factors)
        numerator, denominator = self._means[column].as_integer_ratio()
        self.columns[column] = (exact * denominator - numerator * common) / (common * denominator)
        names = [*(problem.names or (f"column {j}" for j in range(problem.n_columns))), "1"]
        parts = (f"{_shown(factor)}*{names[j]}" for j, factor in zip(others, factors, strict=True))
        self.remarks.append(f"{names[column]} is taken as {' '.join(parts)}, which it is up to rounding")

    def _allowed_change(self, column: int, others: list[int], factors: list[Fraction]) -> Fraction:
        """Return the largest change in an entry of the column that the rounding of the data can explain."""
        largest = [Fraction(np.abs(self._exact.given(j)).max()) for j in (column, *others)]
        # Dependent columns could have huge factors that cancel, which would excuse any change.
        gram = self.gram(np.array(others, int), self.design.weights)
        independent = singular_value_bound(gram, self.design.n_rows) > 0
        multiples = [abs(factor) if independent else min(abs(factor), Fraction(1)) for factor in factors]
        magnitude = sum(multiple * entry for multiple, entry in zip([Fraction(1), *multiples], largest, strict=True))
        return min(_ROUNDING * magnitude, largest[0])

    def dependency(self, stated: object) -> Dependency:
        """Parse a dependency from the file, and find the rows in which it does not hold exactly."""
        column, others, factors = self._exact.parsed(stated)
        remainder, _ = self._exact.sum([column, *others], [Fraction(-1), *factors])
        return Dependency(column, others, np.flatnonzero(remainder))

    @cached_property
    def magnitudes(self) -> Array:
        return np.abs(self.columns)

    @cached_property
    def augmented_gram(self) -> Array | None:
        """The Gram matrix of the columns and y, or None if it would be both large and larger than the table."""
        if self.design.n_columns > max(self.design.n_rows, 2000):
            return None
        scaled = np.vstack([self.columns, self.design.y]) * np.sqrt(self.design.weights)
        return scaled @ scaled.T

    def gram(self, columns: Array, weights: Array | None = None) -> Array:
        """Return the Gram matrix of these columns, under the problem's own weights unless others are given."""
        if weights is None and self.augmented_gram is not None:
            return self.augmented_gram.take(columns, axis=0).take(columns, axis=1)
        scaled = self.columns[columns] * np.sqrt(self.design.weights if weights is None else weights)
        return scaled @ scaled.T


def _rounded_change(numerators: Array, denominator: int) -> Change:
    """Round an exact change of a column to floats, with an error bound that is 0 where no rounding was needed."""
    added = (numerators / denominator).astype(float)
    ratios = map(float.as_integer_ratio, added.tolist())
    inexact = [top * denominator != exact * bottom for exact, (top, bottom) in zip(numerators, ratios, strict=True)]
    return Change(added, np.where(inexact, EPS * np.abs(added) + UNDERFLOW, 0.0))


def _shown(factor: Fraction) -> str:
    return f"{float(factor):+.15g}" if abs(factor) < 1e300 else "+(a huge factor)"


def reduce(present: Array, dependencies: Iterable[Dependency], counted: Array, owner: Array) -> None:
    """Remove from the mask `present` each column that depends on other present ones in all the `counted` rows.

    The span of the present columns stays the same. `owner[j]` is the term without which column j's coefficient is 0, or
    0 if there is no such term. It is reset to 0 for a column that now also represents a column of another term.
    """
    for column, others, violated_rows in dependencies:
        if present[column] and present[others].all() and not counted[violated_rows].any():
            present[column] = False
            owner[others] = np.where(owner[others] == owner[column], owner[column], 0)


def is_definite(H: Array, rows: int, square: float) -> bool:
    """Return whether H − square·diag(H) is proved to be positive semidefinite.

    The claim is about the exact matrix, of which H is a computed sum over `rows` rows. The margin is derived in
    `Design.can_extract`.
    """
    margin = len(H) * (rows + 2 * len(H) + 8) * EPS
    try:
        factor = np.linalg.cholesky(H - np.diag((square + margin) * H.diagonal()))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(factor).all() and (H.diagonal() > 1e-250).all())


def singular_value_bound(H: Array, rows: int) -> float:
    """Return a lower bound on the smallest singular value of the normalised columns whose Gram matrix is H, or 0."""
    return next((math.sqrt(square) for square in _TRIAL_EIGENVALUES if is_definite(H, rows, square)), 0.0)

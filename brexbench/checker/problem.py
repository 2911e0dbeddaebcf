"""The problem as a proof file states it, and a rigorous upper bound on a model's loss.

This is part of the independent checker of proof files. *Kept* columns are those that the user forces into every model.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from . import losses, rounding
from .blocks import Array, Block, require
from .rounding import EPS, TINY

Matrix = Any  # an Array or a sparse.csc_array, which has no type annotations
_MAX_OBSERVATIONS = 1e18  # the limit on a row's weight, its count and their product


class Change(NamedTuple):
    """A vector that is added to a column. In each row, `added` is within half of `error` of the exact amount."""

    added: Array
    error: Array


class Problem:
    """The validated data of a `problem` block. The arrays omit the rows of weight 0, but `n_rows` counts them."""

    def __init__(self, block: Block) -> None:
        self.n_rows = block.integer("rows")
        self.n_columns = block.integer("columns")
        self.loss = block.choice("loss", losses.NAMES)
        self.lambda2 = block.number("lambda2")
        self.background = block.number("background") if self.loss == "kl" else 0.0
        self.intercept = block.flag("intercept")
        self.standardize = block.flag("standardize")
        self.lower = block.floats("lower", self.n_columns)
        self.upper = block.floats("upper", self.n_columns)
        require(self.n_columns and (self.lower <= 0).all() and (self.upper >= 0).all(), "the box should hold 0")
        self.keep = block.distinct("keep", self.n_columns)
        self.names = block.fields.get("names")
        if self.names is not None:
            require(isinstance(self.names, list) and len(self.names) == self.n_columns, "a column has no name")
            require(all(isinstance(name, str) for name in self.names), "`names` should be text")

        weights = _in_range("weights", block.floats("weights", self.n_rows))
        require((weights >= 0).all() and weights.any(), "`weights` should be at least 0, and not all 0")
        used = slice(None) if weights.all() else np.flatnonzero(weights)
        self.weightless = np.flatnonzero(weights == 0)
        self.weights = weights[used]
        self.total_weight = math.fsum(self.weights)
        self.y = _in_range("y", block.floats("y", self.n_rows))[used]
        self.offset = _in_range("offset", block.floats("offset", self.n_rows))[used]
        self.A = _matrix(block, self.n_rows, self.n_columns)[used]
        if self.loss in ("logistic", "squared_hinge"):
            require(np.isin(self.y, (0, 1)).all(), "`y` should be 0 or 1")
        require(self.loss == "ls" or (self.y >= 0).all(), "`y` should be at least 0")
        observations = np.maximum(self.weights, 1) * np.maximum(self.y, 1)
        countable = self.loss == "ls" or observations.max() <= _MAX_OBSERVATIONS
        require(countable, "a weight, a count or their product is above 1e18")
        response = self.y - self.offset if self.loss == "ls" else self.y
        for matrix in (self.A, response[:, None]):
            tiny = squares(matrix, self.weights) < 1e-141
            require(not abs(matrix[:, tiny]).sum(), "y or a column is not 0, yet has no entry of 1e-70 or more")

    def size(self, x: Array) -> int:
        """Return the number of nonzeros of x, not counting the kept columns."""
        return int(np.count_nonzero(x) - np.count_nonzero(x[self.keep]))

    def loss_at_most(self, x: Array, intercept: float, ridge: Array, changes: Mapping[int, Change]) -> float:
        """Return an upper bound on a model's loss, including its ridge term.

        The bound is ∞ if the problem does not allow the model, or if a number is not finite. `changes` are added to
        their columns first. Only a proof over whole terms has any.
        """
        in_box = (self.lower <= x).all() and (x <= self.upper).all()
        if not in_box or (intercept and not self.intercept) or (self.loss == "kl" and intercept < 0):
            return np.inf
        support = np.flatnonzero(x)
        changed = [j for j in changes if x[j]]
        extra_columns = np.column_stack([np.ones(self.y.size), self.offset, *(changes[j].added for j in changed)])
        factors = np.concatenate([x[support], [intercept, 1], x[changed]])
        change_error = sum((max(abs(x[j]), 1) * changes[j].error for j in changed), np.zeros(self.y.size))
        f = np.empty(self.y.size)
        for rows, part in dense_rows(self.A[:, support]):
            t, predictor_error = rounding.products(np.hstack([part, extra_columns[rows]]), factors)
            predictor_error += change_error[rows]
            # f is convex, so it is largest at an end of the predictor's range.
            ends = [np.column_stack([t, side * predictor_error]) for side in (-1, 1)] if predictor_error.any() else [t]
            f[rows] = np.max([losses.f_at_most(self.loss, end, self.y[rows], self.background) for end in ends], axis=0)
        if not f.any() and not (self.lambda2 and support.size):
            return 0.0
        # No term is negative, so each error is relative: 8ε in f, and ε/2 in each product and in the sum.
        terms = np.append(self.weights * f, ridge[support] * x[support] * x[support] / 2)
        return math.fsum(terms) * (1 + 12 * EPS) + TINY if terms.sum() < 1e307 else np.inf


def squares(A: Matrix, weights: Array) -> Array:
    """Return Σ w·a² for each column."""
    return weights @ A.power(2) if sparse.issparse(A) else np.einsum("i,ij,ij->j", weights, A, A)


def dense_rows(A: Matrix) -> Iterator[tuple[slice, Array]]:
    """Yield A as dense blocks of a few rows, so that a sparse matrix is never made dense as a whole."""
    step = max(rounding.BATCH // (A.shape[1] + 1), 256)
    A = A.tocsr() if sparse.issparse(A) else A
    for start in range(0, A.shape[0], step):
        rows = slice(start, start + step)
        yield rows, A[rows].toarray() if sparse.issparse(A) else A[rows]


def _in_range(name: str, values: Array) -> Array:
    require(values.min(initial=0) >= -1e70 and values.max(initial=0) <= 1e70, f"`{name}` should be within ±1e70")
    return values


def _matrix(block: Block, rows: int, columns: int) -> Matrix:
    if "indptr" not in block.arrays:
        return _in_range("values", block.floats("values", rows * columns)).reshape(columns, rows).T
    values = _in_range("values", block.floats("values"))
    indptr = block.integers("indptr", values.size + 1, columns + 1)
    require(indptr[0] == 0 and indptr[-1] == values.size and (np.diff(indptr) >= 0).all(), "`indptr` is out of order")
    A = sparse.csc_array((values.copy(), block.integers("indices", rows, values.size), indptr), (rows, columns))
    A.sum_duplicates()
    require(A.nnz == values.size, "`indices` lists an entry twice")
    return A

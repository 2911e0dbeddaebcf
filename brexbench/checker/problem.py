"""The problem as the file states it, and a model's loss."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from . import losses, rounding
from .blocks import Array, Block, require

Matrix = Any  # an Array or a sparse.csc_array


class Problem:
    """The data of a `problem` block, without the rows of weight 0."""

    def __init__(self, block: Block) -> None:
        self.rows = block.whole("rows")
        self.columns = block.whole("columns")
        self.loss = block.word("loss", losses.NAMES)
        self.lambda2 = block.number("lambda2")
        self.background = block.number("background") if self.loss == "kl" else 0.0
        self.intercept = block.flag("intercept")
        self.standardize = block.flag("standardize")
        self.lower = block.floats("lower", self.columns)
        self.upper = block.floats("upper", self.columns)
        require(self.columns and (self.lower <= 0).all() and (self.upper >= 0).all(), "the box should hold 0")
        self.keep = block.distinct("keep", self.columns)
        self.names = block.fields.get("names")
        if self.names is not None:
            require(isinstance(self.names, list) and len(self.names) == self.columns, "a column has no name")
            require(all(isinstance(name, str) for name in self.names), "`names` should be text")

        weights = _in_range("weights", block.floats("weights", self.rows))
        require((weights >= 0).all() and weights.any(), "`weights` should be at least 0, and not all 0")
        used = slice(None) if weights.all() else np.flatnonzero(weights)
        self.weights = weights[used]
        self.total_weight = math.fsum(self.weights)
        self.y = _in_range("y", block.floats("y", self.rows))[used]
        self.offset = _in_range("offset", block.floats("offset", self.rows))[used]
        self.A = _matrix(block, self.rows, self.columns)[used]
        if self.loss in ("logistic", "squared_hinge"):
            require(np.isin(self.y, (0, 1)).all(), "`y` should be 0 or 1")
        require(self.loss == "ls" or (self.y >= 0).all(), "`y` should be at least 0")
        response = self.y - self.offset if self.loss == "ls" else self.y
        for matrix in (self.A, response[:, None]):
            tiny = squares(matrix, self.weights) < 1e-141
            require(not abs(matrix[:, tiny]).sum(), "y or a column is not 0, yet has no entry of 1e-70 or more")

    def size(self, x: Array) -> int:
        return int(np.count_nonzero(x) - np.count_nonzero(x[self.keep]))

    def loss_of(self, x: Array, intercept: float, ridge: Array) -> float:
        """A model's loss, which is ∞ if the problem does not allow the model or a number is not finite."""
        in_box = (self.lower <= x).all() and (x <= self.upper).all()
        if not in_box or (intercept and not self.intercept) or (self.loss == "kl" and intercept < 0):
            return np.inf
        support = np.flatnonzero(x)
        constant = -self.y if self.loss == "ls" else np.full(self.y.size, self.background)
        fixed = np.column_stack([np.full(self.y.size, intercept), self.offset, constant])
        factors = np.append(x[support], np.ones(3))
        total = (ridge * x) @ x / 2
        for rows, part in dense_rows(self.A[:, support]):
            t = rounding.product(np.hstack([part, fixed[rows]]), factors)
            total += self.weights[rows] @ losses.f(self.loss, t, self.y[rows]) if np.isfinite(t).all() else np.inf
        return float(total) if np.isfinite(total) else np.inf


def squares(A: Matrix, weights: Array) -> Array:
    """Σ w·a² for each column."""
    return weights @ A.power(2) if sparse.issparse(A) else np.einsum("i,ij,ij->j", weights, A, A)


def dense_rows(A: Matrix) -> Iterator[tuple[slice, Array]]:
    """A few rows at a time, so that a sparse matrix is never dense as a whole."""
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
    indptr = block.wholes("indptr", values.size + 1, columns + 1)
    require(indptr[0] == 0 and indptr[-1] == values.size and (np.diff(indptr) >= 0).all(), "`indptr` is out of order")
    A = sparse.csc_array((values.copy(), block.wholes("indices", rows, values.size), indptr), (rows, columns))
    A.sum_duplicates()
    require(A.nnz == values.size, "`indices` lists an entry twice")
    return A

"""The centred columns with the intercept among them, and what a point says about them: D and c, with their margins."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from . import losses
from .blocks import Array, require
from .problem import Matrix, Problem, dense_rows, squares
from .rounding import BATCH, EPS, TINY, sums


class DualPoint(NamedTuple):
    """Every model z has a loss of at least D − ⟨c, z⟩ + its ridge, for a c within `error`·‖a_j‖ of this one."""

    D: float  # already lowered by its margin; −∞ or NaN if the point says nothing
    c: Array
    error: float
    x: Array | None


class Design:
    """Column j is `A[:, j] − shift[j]`. Any constant may be taken off a column, so the means need not be exact."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.weights = weights = problem.weights
        self.n_rows = weights.size
        self.n_columns = problem.n_columns + problem.intercept
        self.batch = max(
            BATCH // (self.n_rows + self.n_columns), 16
        )  # fewer points would leave BLAS waiting for memory
        centring = problem.intercept and problem.loss != "kl"
        scaled_ridge = problem.standardize and problem.lambda2 > 0

        A = _with_ones(problem.A) if problem.intercept else problem.A
        self.ridge = np.where(np.arange(self.n_columns) < problem.n_columns, problem.lambda2, 0.0)
        if centring or scaled_ridge:
            centred, shift, sums_of_squares, constant = _centre(A if centring else A.copy(), weights, problem.n_columns)
        if scaled_ridge:
            require((constant | (sums_of_squares > TINY))[: problem.n_columns].all(), "a column's variance underflows")
            self.ridge *= np.where(constant, 1, sums_of_squares / problem.total_weight)
        if centring:
            self.A = centred
            self.shift = shift
            self.is_zero = constant
        else:
            self.A = A
            self.shift = np.zeros(self.n_columns)
            sums_of_squares = squares(A, weights)
            self.is_zero = sums_of_squares == 0
        self.norms = np.sqrt(sums_of_squares + TINY)
        # A variance is a sum of squares, and `_centre` says why twice a sum's margin holds its other errors too.
        ridge_error = scaled_ridge * 2 * (self.n_rows + 8) * EPS
        self.ridge_below = np.where(self.ridge < 1e-290, 0, self.ridge * (1 - ridge_error))  # it may have underflowed
        self.ridge_above = self.ridge * (1 + ridge_error) + scaled_ridge * 1e-290

        self.kept = np.append(problem.keep, np.arange(problem.n_columns, self.n_columns))
        self.limits = np.column_stack([problem.upper, -problem.lower]).ravel()  # by item
        if problem.intercept:
            self.limits = np.append(self.limits, [np.inf, 0 if problem.loss == "kl" else np.inf])
        self.limits[np.repeat(self.is_zero, 2)] = 0

        self.y = problem.y
        self.offset = problem.offset
        if problem.loss == "ls":
            self.y = _centred(problem.y, problem.offset, weights) if centring else problem.y - problem.offset
            self.offset = np.zeros(self.n_rows)
        self._rate = (self.n_rows + self.n_columns + 8) * EPS

    def _copy(self) -> "Design":
        other = copy.copy(self)
        for cached in ("_gram", "_correlations_of_y"):
            vars(other).pop(cached, None)
        return other

    def on_rows(self, rows: Array) -> "Design":
        """A copy with the rows of a mask. The norms stay, as the margins need them only from above."""
        other = self._copy()
        other.A = self.A[np.flatnonzero(rows)]
        other.weights = self.weights[rows]
        other.y = self.y[rows]
        other.offset = self.offset[rows]
        other.n_rows = other.weights.size
        return other

    def with_columns(self, replaced: dict[int, Array], freed: Array) -> "Design":
        """A copy with these columns in place of its own, as they are, and with no box and no ridge on those `freed`."""
        other = self._copy()
        places = np.array(list(replaced))
        values = np.column_stack(list(replaced.values()))
        order = np.arange(self.n_columns)
        order[places] = self.n_columns + np.arange(places.size)
        if sparse.issparse(self.A):
            other.A = sparse.hstack([self.A, sparse.csc_array(values)], format="csc")[:, order]
        else:
            other.A = np.hstack([self.A, values])[:, order]
        other.shift = np.append(self.shift, np.zeros(places.size))[order]
        other.norms = np.append(self.norms, np.sqrt(squares(values, self.weights) + TINY))[order]
        other.is_zero = np.append(self.is_zero, ~values.any(axis=0))[order]
        is_freed = np.isin(np.arange(self.n_columns), freed)
        other.ridge_below = np.where(is_freed, 0, self.ridge_below)
        other.limits = np.where(np.repeat(is_freed, 2), np.inf, self.limits)
        other.limits[np.repeat(other.is_zero, 2)] = 0
        return other

    def points_from_u(self, u: Array) -> list[DualPoint]:
        """A point for each row of u. The rounded v = u/w is what counts, as any v gives a bound.

        c_j is a sum over the rows, whose sizes add up to at most ‖a_j‖·R, by Cauchy and Schwarz. The spare half of its
        margin holds ε/2 for u against w·v, and the 2ε by which centring moved the column. D has the errors of φ's
        terms, those of the sum, and for `ls` the 2ε by which centring moved y, which is 2ε·‖y‖·R at most.
        """
        v = u / self.weights
        terms, in_domain = losses.phi(self.problem.loss, v, self.y, self.problem.background)
        if self.offset.any():
            terms.append(-v * self.offset)
        by_row = sum(terms[1:], terms[0])
        errors = 8 * EPS * sum(np.abs(term) @ self.weights for term in terms)
        errors += (self.n_rows + 8) * EPS * (np.abs(by_row) @ self.weights)
        R = np.sqrt(np.einsum("ij,ij->i", u, v) + TINY)
        if self.problem.loss == "ls":
            errors += 2 * EPS * np.sqrt(self.weights @ self.y**2) * R
        D = np.where(in_domain.all(axis=1), by_row @ self.weights - errors - TINY, -np.inf)
        return list(map(DualPoint, D.tolist(), self._correlations(u), (self._rate * R).tolist(), [None] * len(u)))

    def points_from_x(self, x: Array) -> list[DualPoint]:
        """A point for each row of x. With u = w·(y − Ax), D is (‖y‖² − ‖Ax‖²)/2.

        R = ‖y‖ + Σ ‖a_j‖·|x_j| bounds the norm of y − Ax with every term taken by its size. So c_j, a sum over the rows
        of sums over the columns, errs by (M + n)·ε/2 of ‖a_j‖·R, and 2D by (M + 2n)·ε/2 of R². Centring adds 4ε to
        each. D's margin also holds the error of the Σ d·x²/2 that a lent diagonal adds, as d_j ≤ ‖a_j‖².
        """
        require(self.problem.loss == "ls", "a point is given as x, and the loss is not `ls`")
        nonzero = x.any(axis=0)
        used = slice(None) if nonzero.mean() > 0.5 else np.flatnonzero(nonzero)  # picking columns copies them
        if self._gram is not None:
            gram_times_x = x[:, used] @ self._gram[used]
            c = self._correlations_of_y - gram_times_x
            fitted_squares = np.einsum("ij,ij->i", gram_times_x, x)
        else:
            fitted = x[:, used] @ self.A[:, used].T - (x @ self.shift)[:, None]
            c = self._correlations(self.weights * (self.y - fitted))
            fitted_squares = fitted**2 @ self.weights
        y_squares = self.weights @ self.y**2
        R = np.sqrt(y_squares + TINY) + np.abs(x[:, used]) @ self.norms[used]
        D = (y_squares - fitted_squares) / 2 - 2 * self._rate * R**2 - TINY
        return list(map(DualPoint, D.tolist(), c, (self._rate * R).tolist(), x))

    def can_extract(self, columns: Array, diagonal: Array) -> bool:
        """Whether AᵀWA − diag(d) is proved positive semidefinite on these columns.

        At length 1, each entry of the Gram matrix errs by (M + 8)·ε/2. A Cholesky factorisation that succeeds on s
        columns is exact for entries within (s + 1)·ε/2 more. An eigenvalue moves by at most s times an entry's error.
        """
        count = columns.size
        if self.problem.loss != "ls" or count > self.n_rows or not (diagonal >= 0).all():
            return False
        gram = self._gram_of(columns) if self._gram is None else self._gram[np.ix_(columns, columns)]
        margin = count * (self.n_rows + 2 * count + 8) * EPS * self.norms[columns] ** 2
        gram[np.diag_indices(count)] -= diagonal + margin
        try:
            return bool(np.isfinite(np.linalg.cholesky(gram)).all())
        except np.linalg.LinAlgError:
            return False

    def _correlations(self, u: Array) -> Array:
        c = u @ self.A
        return c - np.outer(u.sum(axis=1), self.shift) if self.shift.any() else c

    @cached_property
    def _correlations_of_y(self) -> Array:
        return self._correlations((self.weights * self.y)[None])

    @cached_property
    def _gram(self) -> Array | None:
        """AᵀWA, if it is no larger than A. A point then costs the same however many rows there are."""
        return self._gram_of(np.arange(self.n_columns)) if self.n_columns**2 <= self.A.size else None

    def _gram_of(self, columns: Array) -> Array:
        gram = np.zeros((columns.size, columns.size))
        for rows, part in dense_rows(self.A[:, columns]):
            part = part - self.shift[columns]
            gram += part.T @ (self.weights[rows, None] * part)
        return gram


def _with_ones(A: Matrix) -> Matrix:
    ones = np.ones((A.shape[0], 1))
    return sparse.hstack([A, sparse.csc_array(ones)], format="csc") if sparse.issparse(A) else np.hstack([A, ones])


def _centred(y: Array, offset: Array, weights: Array) -> Array:
    """y − offset less its mean, as in `_centre`. That difference is no float, so the first subtraction is exact."""
    heaviest = weights.argmax()
    distances = [y, -offset, -y[heaviest], offset[heaviest]]
    centred = sums(*distances, -np.average(sums(*distances), weights=weights))
    return centred - np.average(centred, weights=weights)


def _centre(A: Matrix, weights: Array, count: int) -> tuple[Matrix, Array, Array, Array]:
    """Centre the first `count` columns, in place if A is dense.

    Returns the matrix, the shift that is yet to be taken off each column, Σ w·a² after that, and which were constant.

    Any constant may be taken off, but the errors must be small beside the centred column's norm ‖a‖. The first mean is
    that of the distances from the heaviest row, whose norm is at most √(M + 1)·‖a‖, so it misses by a tiny share of
    ‖a‖. Added to that row's entry, it rounds to the nearest float, and no entry is nearer. What is left thus has a norm
    of about √2·‖a‖ at most, and the two subtractions move the column by under 2ε·‖a‖ and its variance by under 4ε.
    """
    total = weights.sum()
    chosen = np.arange(A.shape[1]) < count
    if not sparse.issparse(A):
        constant = chosen & (A.min(axis=0) == A.max(axis=0))
        heaviest = A[weights.argmax()]
        distances = sum(weights[rows] @ (part - heaviest) for rows, part in dense_rows(A))
        A -= chosen * (heaviest + distances / total)
        A -= chosen * (weights @ A) / total
        A[:, constant] = 0
        return A, np.zeros(chosen.size), squares(A, weights), constant

    # Taking the mean off later multiplies rounding errors by (‖a‖ + ‖mean‖)/‖a − mean‖. That is below 1.74, which the
    # margins hold, if ‖mean‖ ≤ ‖a‖/2. Any other column has a quarter of the weight on nonzeros, and is filled in.
    shift = chosen * (weights @ A) / total
    plain = squares(A, weights)
    sums_of_squares = plain - total * shift**2
    constant = plain == 0
    large_mean = total * shift**2 > plain / 4
    filled, shift[large_mean], sums_of_squares[large_mean], constant[large_mean] = _centre(
        A[:, large_mean].toarray(), weights, A.shape[1]
    )
    order = np.argsort(np.append(np.flatnonzero(~large_mean), np.flatnonzero(large_mean)))
    return (
        sparse.hstack([A[:, ~large_mean], sparse.csc_array(filled)], format="csc")[:, order],
        shift,
        sums_of_squares,
        constant,
    )

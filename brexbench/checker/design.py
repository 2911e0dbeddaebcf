"""The centred design matrix, and the dual objective and correlations at a dual point, with their rounding margins.

A dual point is any vector u with an entry for each row. By Fenchel duality, the loss F(Ax) is at least D − ⟨c, x⟩ for
every x, where D = Σ w·φ(u/w) − ⟨u, offset⟩ is the dual objective and c = Aᵀu holds the correlations. φ is defined in
`losses`. Below, M and n are the numbers of rows and columns, ε is the machine epsilon, and norms are weighted: ‖a‖² = Σ
w·a². The rules behind the margins are in `rounding`.

This is part of the independent checker of proof files. A *margin* is an allowance for rounding error, by which a
computed number is moved in the safe direction.
"""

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
    """What a dual point proves: the loss of any coefficients z is at least D − ⟨c, z⟩ plus their ridge term.

    The exact correlation of column j is within `error`·‖a_j‖ of c_j.
    """

    D: float  # already lowered by its margin; −∞ or NaN if the point gives no bound
    c: Array
    error: float
    x: Array | None  # the coefficients whose residual is the dual point, if the file gave it in that form


class Design:
    """The problem's columns after centring, with the intercept as one more column.

    Column j is `A[:, j] − shift[j]`. With an intercept, subtracting any constant from a column gives an equivalent
    problem, so the means need not be exact.

    Attributes:
        kept: the columns that are in every model, including the intercept's.
        is_zero: a mask of the columns that are 0 in every row, and so cannot change a fit.
        limits: the largest magnitude that the box allows for each signed variable. Entry 2j is for x_j > 0, and entry
            2j + 1 is for x_j < 0.
        ridge: each column's ridge weight, as computed. `ridge_below` and `ridge_above` enclose its exact value.
        batch: the number of dual points that are evaluated together.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.weights = problem.weights
        self.n_rows = self.weights.size
        self.n_columns = problem.n_columns + int(problem.intercept)
        # Smaller batches would leave BLAS waiting for memory.
        self.batch = max(BATCH // (self.n_rows + self.n_columns), 16)
        self.kept = np.append(problem.keep, np.arange(problem.n_columns, self.n_columns))
        self._rate = (self.n_rows + self.n_columns + 8) * EPS
        centring = problem.intercept and problem.loss != "kl"
        scaled_ridge = problem.standardize and problem.lambda2 > 0
        self._set_columns(centring, scaled_ridge)
        self._enclose_ridge(scaled_ridge)
        self._set_limits()
        self._set_response(centring)

    def _set_columns(self, centring: bool, scaled_ridge: bool) -> None:
        """Set the matrix, its norms and the ridge, which `standardize` multiplies by each column's variance."""
        problem = self.problem
        A = _with_ones(problem.A) if problem.intercept else problem.A
        self.ridge = np.where(np.arange(self.n_columns) < problem.n_columns, problem.lambda2, 0.0)
        if centring or scaled_ridge:
            centred, shift, square_sums, constant = _centre(
                A if centring else A.copy(), self.weights, problem.n_columns
            )
        if scaled_ridge:
            require((constant | (square_sums > TINY))[: problem.n_columns].all(), "a column's variance underflows")
            self.ridge *= np.where(constant, 1, square_sums / problem.total_weight)
        if centring:
            self.A = centred
            self.shift = shift
            self.is_zero = constant
        else:
            self.A = A
            self.shift = np.zeros(self.n_columns)
            square_sums = squares(A, self.weights)
            self.is_zero = square_sums == 0
        self.norms = np.sqrt(square_sums + TINY)

    def _enclose_ridge(self, scaled_ridge: bool) -> None:
        # A variance is a sum of squares, and `_centre` explains why twice a sum's margin covers its other errors too.
        error = 2 * (self.n_rows + 8) * EPS if scaled_ridge else 0.0
        underflow = 1e-290 if scaled_ridge else 0.0
        self.ridge_below = np.where(self.ridge < 1e-290, 0, self.ridge * (1 - error))  # it may have underflowed
        self.ridge_above = self.ridge * (1 + error) + underflow

    def _set_limits(self) -> None:
        problem = self.problem
        self.limits = np.column_stack([problem.upper, -problem.lower]).ravel()
        if problem.intercept:
            self.limits = np.append(self.limits, [np.inf, 0 if problem.loss == "kl" else np.inf])
        self.limits[np.repeat(self.is_zero, 2)] = 0

    def _set_response(self, centring: bool) -> None:
        """Set y and the offset. For least squares, the offset is subtracted from y."""
        problem = self.problem
        self.y = problem.y
        self.offset = problem.offset
        if problem.loss == "ls":
            self.y = _centred(problem.y, problem.offset, self.weights) if centring else problem.y - problem.offset
            self.offset = np.zeros(self.n_rows)

    def _copy(self) -> "Design":
        other = copy.copy(self)
        for cached in ("_gram", "_correlations_of_y"):
            vars(other).pop(cached, None)
        return other

    def on_rows(self, rows: Array) -> "Design":
        """Return a copy with only the rows of a mask. The norms are kept, as the margins need only upper bounds."""
        other = self._copy()
        other.A = self.A[np.flatnonzero(rows)]
        other.weights = self.weights[rows]
        other.y = self.y[rows]
        other.offset = self.offset[rows]
        other.n_rows = other.weights.size
        return other

    def with_columns(self, replaced: dict[int, Array], freed: Array) -> "Design":
        """Return a copy in which these columns are replaced, uncentred, and those in `freed` have no box or ridge."""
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
        """Evaluate the dual point in each row of u. The point that counts is the rounded v = u/w, as any v gives a
        bound.

        Let R² = Σ u²/w. Then c_j is a sum over the rows whose magnitudes add up to at most ‖a_j‖·R, by the
        Cauchy-Schwarz inequality. The spare half of its margin covers ε/2 for the difference between u and w·v, and the
        2ε by which centring moved the column. D's margin covers the errors of φ's terms and of their sum. For least
        squares it also covers the 2ε by which centring moved y, which changes D by at most 2ε·‖y‖·R.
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
        """For least squares, evaluate the dual point u = w·(y − Ax) of each row x. Then D = (‖y‖² − ‖Ax‖²)/2.

        R = ‖y‖ + Σ ‖a_j‖·|x_j| bounds the norm of y − Ax with every term replaced by its magnitude. So c_j, which is a
        sum over the rows of sums over the columns, has an error of at most (M + n)·ε/2 times ‖a_j‖·R, and 2D has one of
        at most (M + 2n)·ε/2 times R². Centring adds 4ε to each rate. D's margin also covers the error of the term Σ
        d·x²/2 that an extracted diagonal d adds, because d_j ≤ ‖a_j‖².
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
        """Return whether AᵀWA − diag(diagonal) is proved to be positive semidefinite on these columns.

        With the columns scaled to norm 1, each entry of the Gram matrix has an error of at most (M + 8)·ε/2. A Cholesky
        factorisation that succeeds on s columns is exact for a matrix whose entries differ by at most (s + 1)·ε/2 more.
        An eigenvalue moves by at most s times the largest error of an entry.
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
        """The Gram matrix AᵀWA, or None if it is larger than A. With it, a point's cost does not depend on M."""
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
    """Return y − offset, centred as in `_centre`. The difference may not be a float, so it is summed exactly."""
    heaviest = weights.argmax()
    distances = [y, -offset, -y[heaviest], offset[heaviest]]
    centred = sums(*distances, -np.average(sums(*distances), weights=weights))
    return centred - np.average(centred, weights=weights)


def _centre(A: Matrix, weights: Array, count: int) -> tuple[Matrix, Array, Array, Array]:
    """Centre the first `count` columns, in place if A is dense.

    Return the matrix, the shift that remains to be subtracted from each column, each column's Σ w·a² after that, and a
    mask of the columns that were constant.

    Any constant may be subtracted, but the rounding errors must be small compared with the centred column's norm ‖a‖.
    The first mean is computed from the distances to the row of largest weight. Their norm is at most √(M + 1)·‖a‖, so
    its error is a tiny fraction of ‖a‖. When it is added to that row's entry, it rounds to the nearest float, and no
    entry of the column is nearer to the mean than that. What remains thus has a norm of at most about √2·‖a‖. The two
    subtractions therefore move the column by less than 2ε·‖a‖, and its variance by less than a relative 4ε.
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

    # Subtracting the mean implicitly multiplies rounding errors by (‖a‖ + ‖mean‖)/‖a − mean‖. If ‖mean‖ ≤ ‖a‖/2, that
    # is below 1.74, which the margins cover. Any other column has at least a quarter of the weight on its nonzeros, and
    # is centred explicitly as a dense column.
    shift = chosen * (weights @ A) / total
    plain = squares(A, weights)
    square_sums = plain - total * shift**2
    constant = plain == 0
    large_mean = total * shift**2 > plain / 4
    filled, shift[large_mean], square_sums[large_mean], constant[large_mean] = _centre(
        A[:, large_mean].toarray(), weights, A.shape[1]
    )
    order = np.argsort(np.append(np.flatnonzero(~large_mean), np.flatnonzero(large_mean)))
    return (
        sparse.hstack([A[:, ~large_mean], sparse.csc_array(filled)], format="csc")[:, order],
        shift,
        square_sums,
        constant,
    )

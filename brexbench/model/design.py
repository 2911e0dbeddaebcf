"""The problem as the solvers see it: scaled and centred, with the intercept as one more column."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from brexbench.errors import require_memory
from brexbench.kernels.jit import Floats, Ints
from brexbench.kernels.matrix import Matrix, as_matrix, multiply, weighted_squares
from brexbench.model import losses

if TYPE_CHECKING:
    from brexbench.model.problem import Problem


class Terms(NamedTuple):
    """The separable part of J0. Each array has an entry for each column; the intercept's two weights are 0."""

    lambda0: Floats
    lambda2: Floats
    lower: Floats
    upper: Floats


def _means(A: Any) -> tuple[Floats, Any]:
    """The column means, exact for constant columns so that centring leaves no rounding noise; and which those are."""
    high, low = (np.ravel(end.toarray() if sparse.issparse(end) else end) for end in (A.max(axis=0), A.min(axis=0)))
    return np.where(high == low, high, np.ravel(A.sum(axis=0)) / A.shape[0]), high == low


def column_scales(A: Any) -> Floats:
    """Each column's population standard deviation, or 1 where it is constant."""
    means, constant = _means(A)
    if sparse.issparse(A):
        variances = np.empty(A.shape[1])
        weighted_squares(as_matrix(A, means), np.full(A.shape[0], 1 / A.shape[0]), variances)
    else:
        variances = np.concatenate([A[:, j : j + 1024].var(axis=0) for j in range(0, A.shape[1], 1024)])
    return np.where(constant | (variances == 0), 1.0, np.sqrt(variances))


class Design:
    """Minimise F(Ax) + Σ (λ0_j·[x_j ≠ 0] + λ2_j·x_j²/2) in a box. `to_user` maps x back, and J0 is the same."""

    def __init__(self, problem: "Problem") -> None:
        self.loss, self.lambda0, self.scales = problem._loss, problem.lambda0, problem._scales
        self.intercept, self.user_box = problem.intercept, (problem.lower, problem.upper)
        self.rows, self.features = problem.A.shape
        self.size = self.features + self.intercept
        # With an intercept, centring changes only the conditioning. The kl loss needs A ≥ 0, so it goes without.
        centred = self.intercept and problem.loss != "kl"
        self.means = _means(problem.A)[0] if centred else np.zeros(self.features)
        self.offset = losses.best_constant(self.loss) if centred and problem.loss == "ls" else 0.0
        self.loss = self.loss._replace(y=self.loss.y - self.offset)
        self.shift = np.zeros(self.size)
        self.A = problem.A
        if self.intercept or problem.standardize:
            self._transform()
        self.matrix: Matrix = as_matrix(self.A, self.shift)
        self.terms = Terms(
            self._extended(np.full(self.features, problem.lambda0), 0.0),
            self._extended(np.full(self.features, problem.lambda2), 0.0),
            self._extended(problem.lower * self.scales, 0.0 if problem.loss == "kl" else -np.inf),
            self._extended(problem.upper * self.scales, np.inf),
        )

    def _extended(self, values: Floats, for_intercept: float) -> Floats:
        return np.append(values, for_intercept) if self.intercept else values

    def _transform(self) -> None:
        """Scale, centre and extend A. The constant column gets the size of a typical entry, to suit one step size."""
        source, n = self.A, self.features
        if sparse.issparse(source):
            self.shift[:n] = self.means / self.scales
            body = source.copy()
            body.data /= np.repeat(self.scales, np.diff(source.indptr))
        else:
            require_memory(8.0 * self.rows * self.size, "a centred and scaled copy of A")
            self.A = np.empty((self.rows, self.size), order="F")
            body = np.subtract(source, self.means, out=self.A[:, :n])
            body /= self.scales
        squares = np.empty(n)
        weighted_squares(as_matrix(body, self.shift), np.full(self.rows, 1 / self.rows), squares)
        self.constant = float(np.sqrt(squares.mean())) or 1.0
        ones = np.full((self.rows, int(self.intercept)), self.constant)
        if sparse.issparse(source):
            self.A = sparse.hstack([body, sparse.csc_array(ones)], format="csc")
        else:
            self.A[:, n:] = ones

    def with_lambda0(self, lambda0: float) -> "Design":
        other = copy.copy(self)
        other.lambda0 = lambda0
        other.terms = self.terms._replace(lambda0=self._extended(np.full(self.features, lambda0), 0.0))
        return other

    def to_user(self, x: Floats) -> tuple[Floats, float]:
        """The coefficients and the intercept in the user's units. A coefficient on a bound lands exactly on it."""
        n, (lower, upper) = self.features, self.user_box
        inside = np.clip(x[:n] / self.scales, lower, upper)
        user = np.where(x[:n] == self.terms.upper[:n], upper, np.where(x[:n] == self.terms.lower[:n], lower, inside))
        return user + 0.0, float(self.offset + x[n] * self.constant - self.means @ user) if self.intercept else 0.0

    def from_user(self, x: Floats) -> Floats:
        """The point with these coefficients, and the intercept of the empty model."""
        constant = losses.best_constant(self.loss) / self.constant if self.intercept else 0.0
        return np.clip(self._extended(x * self.scales, constant), self.terms.lower, self.terms.upper)

    def empty(self) -> Floats:
        """The best point with no nonzero coefficient."""
        return self.from_user(np.zeros(self.features))

    def times(self, x: Floats) -> Floats:
        """Ax, at the cost of the nonzeros of x."""
        z = np.empty(self.rows)
        multiply(self.matrix, np.flatnonzero(x), x, z)
        return z

    def correlations(self, r: Floats) -> Floats:
        """rA, for one vector r or for each row of a matrix."""
        if self.matrix.dense:
            return r @ self.A
        return np.ascontiguousarray(r @ self.A - r.sum(axis=-1, keepdims=True) * self.shift)

    def columns(self, indices: Ints) -> Floats:
        """The chosen columns, as the rows of a dense array."""
        if self.matrix.dense:
            return self.A.T[indices]
        return np.ascontiguousarray(self.A[:, indices].T.toarray() - self.shift[indices, None])

    def squares(self, weights: Floats) -> Floats:
        """Σ_m weights_m·a_mj² for each column j."""
        out = np.empty(self.size)
        weighted_squares(self.matrix, weights, out)
        return out

    def derivatives(self, x: Floats) -> tuple[float, Floats, Floats]:
        """F, −f′ and f″ at Ax."""
        residual, curvature = np.empty(self.rows), np.empty(self.rows)
        return losses.evaluate(self.loss, self.times(x), residual, curvature), residual, curvature

    @cached_property
    def norms(self) -> Floats:
        """‖a_j‖."""
        return np.sqrt(self.squares(np.ones(self.rows)))

    @cached_property
    def curvatures(self) -> Floats:
        """C_j = λ2 + Σ_m a_mj²·(largest f″ in row m)."""
        largest = losses.largest_curvature(self.loss)
        squares = self.squares(largest) if np.ptp(largest) else largest[0] * self.norms**2
        return self.terms.lambda2 + squares

    @cached_property
    def usable(self) -> Any:
        """Which coordinates can change Ax: the others are 0 in every minimiser."""
        return (self.norms > 0) & (self.terms.lower < self.terms.upper)

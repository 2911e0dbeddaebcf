"""The problem as the solvers see it: scaled and centred, with the intercept as one more column."""

import copy
import functools
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy import sparse

from brexbench.core import accurate, columns, losses, operators
from brexbench.core.errors import require_memory
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.kernels.matrix import Matrix, as_matrix, filled_columns, multiply, weighted_squares
from brexbench.core.problem import Problem, data_term
from brexbench.core.terms import Terms

# A column is far from 0 if its mean is this many standard deviations.
_FAR = 30.0
# With more columns, the temporaries of a sparse product would be large beside A, so it is taken a row at a time.
_WIDE = 100_000
# A fit is exact, too, if its residuals are this share of the mean that was taken from y, which is 8 roundings.
_EXACT_LEVEL = 2e-15

_Function = TypeVar("_Function", bound=Callable[..., object])


class Separable(NamedTuple):
    """The separable part of J0. Each array has an entry for each column.

    lambda0 is 0 for a kept column and for the intercept, and lambda2 is 0 for the intercept.
    """

    lambda0: Floats
    lambda2: Floats
    lower: Floats
    upper: Floats


@dataclass
class Derived:
    """What depends on neither λ0, `most` nor `noise`. All copies of a design that differ only in those share one."""

    operator_curvatures: Floats | None = None  # `curvatures` in the first row, and `fitted_curvatures` in the last
    triangle: Floats | None = None  # R with RᵀR = [A y]ᵀW[A y]
    gram: Floats | None = None  # AᵀWA
    results: dict[Hashable, object] = field(default_factory=dict)  # of `memoised` functions


def memoised(function: _Function) -> _Function:
    """Keep the results of `function(design, *arguments)` in the design's `derived`."""

    @functools.wraps(function)
    def look_up(design: "Design", *arguments: Hashable) -> object:
        results, key = design.derived.results, (function, *arguments)
        if key not in results:
            results[key] = function(design, *arguments)
        return results[key]

    return cast(_Function, look_up)


class Design:
    """Minimise F(Ax) + Σ (λ0_j·[x_j ≠ 0] + λ2_j·x_j²/2) in a box. `to_user` maps x back, and J0 is the same.

    Rows of weight 0 are left out. An entry of A is fl((a − mean)/scale), and y is fl(y − centre). An operator stays
    as it is, with all its rows and without the intercept's column, and has no `matrix`.

    Attributes:
        terms: what pays λ0 and counts toward the size. The intercept and kept columns do not.
        most: the largest allowed number of penalised nonzeros.
        source, replaced: A before it was centred and scaled; and columns that a relaxation put in place of its own.
        given: the user's own numbers, which identify the problem apart from λ0 and `most` on any machine.
        noise: the loss below which a fit is exact, and what is left is rounding error.
    """

    def __init__(self, problem: Problem) -> None:
        self.derived = Derived()
        self.is_matrix = not operators.is_operator(problem.A)
        self.A, weights = columns.weighted_rows(problem.A, problem.weights) if self.is_matrix else (problem.A, None)
        self.source = self.A
        self.replaced = dict[int, Any]()
        loss = data_term(problem)
        self.given = _identity(problem)
        self.loss, self.centre = loss.on((loss.weights > 0) | (not self.is_matrix)).centred(problem.intercept)
        self.noise = self.noise_at(_EXACT_LEVEL)
        self.lambda0 = problem.lambda0
        self.intercept = problem.intercept
        self.user_box = (problem.lower, problem.upper)
        self.rows, self.features = self.A.shape
        self.size = self.features + self.intercept
        self.terms = Terms.of(self.features, problem.keep, self.intercept)
        self.most = min(int(self.penalised.sum()), self.size if problem.max_nonzeros is None else problem.max_nonzeros)
        # With an intercept, centring changes only the conditioning. A loss that needs A ≥ 0 goes without.
        centred = self.intercept and not loss.nonnegative and self.is_matrix
        self.means = columns.means(self.A, weights)[0] if centred else self._all(0.0)
        self.scales = problem.scales if problem.standardize else self._all(1.0)
        self.shift = np.zeros(self.size)
        if self.is_matrix:
            if self.intercept or problem.standardize:
                self._transform()
            self.matrix: Matrix = as_matrix(self.A, self.shift)
        elif self.intercept:
            self.constant = operators.typical_entry(self.A)
        self.separable = Separable(
            self.penalised * problem.lambda0,
            self._extended(np.full(self.features, problem.lambda2), 0.0),
            self._extended(problem.lower * self.scales, 0.0 if loss.nonnegative else -np.inf),
            self._extended(problem.upper * self.scales, np.inf),
        )

    def _all(self, value: float) -> Floats:
        """The same number for each feature, in no memory."""
        return np.broadcast_to(value, self.features)

    def _extended(self, values: Floats, for_intercept: float) -> Floats:
        return np.append(values, for_intercept) if self.intercept else values

    def _transform(self) -> None:
        """Scale, centre and extend A. The constant column gets the size of a typical entry, to suit one step size."""
        source = self.A
        n = self.features
        if sparse.issparse(source):
            body, self.shift[:n] = _filled_in(source, self.means, self.loss.weights)
            self.shift[:n] /= self.scales
            body.data /= np.repeat(self.scales, np.diff(body.indptr))
        else:
            require_memory(8.0 * self.rows * self.size, "a centred and scaled copy of A")
            self.A = np.empty((self.rows, self.size), order="F")
            body = np.subtract(source, self.means, out=self.A[:, :n])
            body /= self.scales
        squares = np.empty(n)
        weighted_squares(as_matrix(body, self.shift), self.loss.weights / self.loss.weights.sum(), squares)
        self.constant = float(np.sqrt(squares.mean())) or 1.0
        ones = np.full((self.rows, int(self.intercept)), self.constant)
        if sparse.issparse(source):
            self.A = sparse.hstack([body, sparse.csc_array(ones)], format="csc")
        else:
            self.A[:, n:] = ones

    @property
    def penalised(self) -> Any:
        return self.terms.penalised

    def noise_at(self, share: float) -> float:
        """The loss's own noise, and that of residuals of this share of the mean that was taken from y."""
        return self.loss.noise() + float(self.loss.weights.sum()) * (share * self.centre) ** 2 / 2

    def with_matrix(self, A: Any, shift: Floats, loss: losses.Loss | None = None) -> "Design":
        """A copy with nothing derived, in which the caller changes whatever else goes with the new matrix."""
        other = copy.copy(self)
        other.A = A
        other.is_matrix = True
        other.shift = shift
        other.matrix = as_matrix(A, shift)
        other.rows, other.size = A.shape
        other.derived = Derived()
        if loss is not None:
            other.loss = loss
            other.noise = other.noise_at(_EXACT_LEVEL)
        return other

    def with_lambda0(self, lambda0: float) -> "Design":
        other = copy.copy(self)
        other.lambda0 = lambda0
        other.separable = self.separable._replace(lambda0=self.penalised * float(lambda0))
        return other

    def with_most(self, most: int) -> "Design":
        other = copy.copy(self)
        other.most = min(int(most), int(self.penalised.sum()))
        return other

    def to_user(self, x: Floats) -> tuple[Floats, float]:
        """The coefficients and the intercept in the user's units. A coefficient on a bound lands exactly on it."""
        n, (lower, upper) = self.features, self.user_box
        inside = np.clip(x[:n] / self.scales, lower, upper)
        user = np.where(
            x[:n] == self.separable.upper[:n], upper, np.where(x[:n] == self.separable.lower[:n], lower, inside)
        )
        if not self.intercept:
            return user + 0.0, 0.0
        return user + 0.0, accurate.inner(self.means, -user, self.centre, x[n] * self.constant)

    def from_user(self, x: Floats) -> Floats:
        """The point with these coefficients, and the intercept of the empty model."""
        constant = self.loss.best_constant() / self.constant if self.intercept else 0.0
        return np.clip(self._extended(x * self.scales, constant), self.separable.lower, self.separable.upper)

    def empty(self) -> Floats:
        """The best point with no nonzero coefficient. Kept columns are 0 too."""
        return self.from_user(np.zeros(self.features))

    def times(self, x: Floats) -> Floats:
        """Ax, at the cost of the nonzeros of x."""
        if not self.is_matrix:
            z = operators.product(self.A, x[: self.features])
            return z + self.constant * x[-1] if self.intercept else z
        z = np.empty(self.rows)
        multiply(self.matrix, np.flatnonzero(x), x, z)
        return z

    def correlations(self, r: Floats) -> Floats:
        """rA, for one vector r or for each row of a matrix."""
        if not self.is_matrix:
            products = operators.adjoint_product(self.A, r)
            return np.append(products, self.constant * r.sum()) if self.intercept else products
        if self.matrix.dense:
            return r @ self.A
        if r.ndim == 2 and self.size > _WIDE:
            products = np.empty((len(r), self.size))
            for row, product in zip(r, products, strict=True):
                product[:] = self.correlations(row)
            return products
        return np.ascontiguousarray(r @ self.A - r.sum(axis=-1, keepdims=True) * self.shift)

    def columns(self, indices: Ints) -> Floats:
        """The chosen columns, as the rows of a dense array."""
        if not self.is_matrix:
            return np.array([self.times(np.eye(1, self.size, j)[0]) for j in indices]).reshape(-1, self.rows)
        if self.matrix.dense:
            return self.A.T[indices]
        return filled_columns(self.matrix, indices, self.rows)

    def squares(self, weights: Floats) -> Floats:
        """Σ_m weights_m·a_mj² for each column j."""
        out = np.empty(self.size)
        weighted_squares(self.matrix, weights, out)
        return out

    def derivatives(self, x: Floats) -> tuple[float, Floats, Floats]:
        """F, −w·f′ and w·f″ at Ax."""
        residual = np.empty(self.rows)
        curvature = np.empty(self.rows)
        return losses.evaluate(self.loss.rows, self.times(x), residual, curvature), residual, curvature

    @property
    @memoised
    def norms(self) -> Floats:
        """‖a_j‖, without the rows' weights."""
        return np.sqrt(self.squares(np.ones(self.rows)))

    def measure(self, expired: Callable[[], bool] = bool) -> bool:
        """Find an operator's `curvatures`, which can take a product a row. False if `expired` came true first."""
        if self.is_matrix or self.derived.operator_curvatures is not None:
            return True
        largest, fitted = self.loss.largest_curvature(), self.loss.fitted_curvature()
        weights = np.array([largest] if np.array_equal(largest, fitted) else [largest, fitted])
        squares = operators.weighted_squares(self.A, weights, self.loss.nonnegative, expired)
        if squares is None:
            return False
        if self.intercept:
            squares = np.column_stack([squares, self.constant**2 * weights.sum(axis=1)])
        self.derived.operator_curvatures = squares + self.separable.lambda2
        return True

    def _curvatures(self, row: int, weights: Floats) -> Floats:
        self.measure()
        if self.derived.operator_curvatures is not None:
            return self.derived.operator_curvatures[row]
        return self.separable.lambda2 + (self.squares(weights) if np.ptp(weights) else weights[0] * self.norms**2)

    @property
    @memoised
    def curvatures(self) -> Floats:
        """C_j = λ2 + Σ_m a_mj²·(largest w·f″ in row m)."""
        return self._curvatures(0, self.loss.largest_curvature())

    @property
    @memoised
    def fitted_curvatures(self) -> Floats:
        """The same with the w·f″ of a good fit."""
        return self._curvatures(-1, self.loss.fitted_curvature())

    @property
    @memoised
    def usable(self) -> Any:
        """Which coordinates can change Ax: the others are 0 in every minimiser."""
        has_room = self.separable.lower < self.separable.upper
        return has_room & (self.norms > 0) if self.is_matrix else has_room

    @property
    def choices(self) -> int:
        """The number of columns that there are to choose from."""
        return int(np.count_nonzero(self.penalised & self.usable))

    @property
    @memoised
    def always(self) -> Ints:
        """The columns that are in every support: the usable ones that pay nothing."""
        return np.flatnonzero(self.usable & ~self.penalised)


def _filled_in(A: Any, means: Floats, weights: Floats) -> tuple[Any, Floats]:
    """A copy of a sparse A, and the means that are still to be taken off term by term.

    That would cancel most digits of a column that is far from 0, such as a timestamp, so it is centred here. It has
    few zeros, or it would not be far from 0.
    """
    variances = np.empty(A.shape[1])
    weighted_squares(as_matrix(A, means), weights / weights.sum(), variances)
    far = means**2 > _FAR**2 * variances
    if not far.any():
        return A.copy(), means
    level = sparse.csc_array(np.ones((A.shape[0], 1))) @ sparse.csc_array((means * far)[None, :])
    return sparse.csc_array(A - level), means * ~far


def _identity(problem: Problem) -> tuple[Any, ...]:
    """Checkpoints hold a hash of these, so what is added later must be absent where it has its default."""
    weights = () if problem.weights is None else problem.weights
    loss = losses.NAMES.index(problem.loss), problem.background or 0.0
    switches = problem.lambda2, problem.intercept, problem.standardize
    offset = () if problem.offset is None else (problem.offset,)
    return problem.A, problem.y, weights, problem.lower, problem.upper, problem.keep, *loss, *switches, *offset


_DESIGNS: weakref.WeakKeyDictionary[object, Design] = weakref.WeakKeyDictionary()


def design_of(problem: Problem) -> Design:
    """The problem's Design. It is built once for a problem and its copies at other λ0, and is freed with them."""
    design = _DESIGNS.get(problem.family)
    if design is None:
        design = _DESIGNS[problem.family] = Design(problem)
    return design if design.lambda0 == problem.lambda0 else design.with_lambda0(problem.lambda0)

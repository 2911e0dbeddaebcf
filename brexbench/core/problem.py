"""The problem as the user states it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from brexbench.core import accurate, checks, columns, losses, names, operators
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.messages import argument

# Terms that are this many times their sum cost it four digits, and J0 is then computed with twice as many.
_CANCELLATION = 1e4
# The relative error to which the largest eigenvalue is found, and by which it is then raised.
_EIGENVALUE_ERROR = 1e-9


class Family:
    """A token that a problem shares with its copies at other λ0. It keys whatever depends only on their data."""


class Problem:
    """Minimise J0(x) = F(Ax + intercept) + lambda0·‖x‖₀ + (lambda2/2)·‖x‖² over lower ≤ x ≤ upper.

    The data are copied, and a Problem cannot be changed. No entry may be above 1e70 in size, and y and each column
    must be 0 or have an entry of at least 1e-70. But for "ls", a weight, a count and their product are at most 1e18.

    Args:
        A: an M×N array, DataFrame or SciPy sparse matrix; or a LinearOperator of SciPy or PyLops, such as a `Blur`,
            which is not copied.
        y: M responses. For "logistic" and "squared_hinge", any two labels; the one that sorts last counts as 1.
        loss: "ls", "logistic", "poisson" (counts, log link), "kl" (counts, identity link) or "squared_hinge".
        lambda0: the price of a nonzero. Give this or `alpha`. With `max_nonzeros` it may be left out, and is 0.
        lambda2: the ridge weight.
        lower, upper: a number, one for each column, or a Series or dict that is matched to the columns by name. The
            default is no bound; for "kl", lower is 0.
        alpha: sets lambda0 = alpha·`null_loss`.
        background: b > 0 in the "kl" loss; 1 by default.
        intercept: add a constant that is neither penalised nor bounded (for "kl" it is ≥ 0).
        standardize: solve as if each column had standard deviation 1. The ridge then applies to x_j·std_j. Coefficients
            and bounds stay in the units of A.
        max_nonzeros: the most nonzero coefficients that a model may have.
        keep: columns, by index or name, that are always fitted. They pay no lambda0 and count toward no size.
        weights: one for each row, ≥ 0, which multiplies its loss. A whole weight equals that many copies of the row.
        feature_names: the columns' names; by default a DataFrame's.
        offset: one for each row, added to Ax and not fitted: for "poisson", the logarithm of the exposure.

    Attributes:
        keep: sorted indices, which are empty if none were given.
        weights, offset, max_nonzeros, feature_names: None if there are none.
    """

    # For pickles from before these existed.
    max_nonzeros: int | None = None
    keep: Ints = np.empty(0, np.int64)
    weights: Floats | None = None
    feature_names: names.Names = None
    offset: Floats | None = None

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        loss: str = "ls",
        lambda0: float | None = None,
        lambda2: float = 0.0,
        lower: Any = None,
        upper: Any = None,
        *,
        alpha: float | None = None,
        background: float | None = None,
        intercept: bool = False,
        standardize: bool = False,
        max_nonzeros: int | None = None,
        keep: Any = None,
        weights: ArrayLike | None = None,
        feature_names: Any = None,
        offset: ArrayLike | None = None,
    ) -> None:
        kind = losses.named(loss)
        self.loss = kind.name
        self.max_nonzeros = None if max_nonzeros is None else checks.whole("max_nonzeros", max_nonzeros)
        if lambda0 is None and alpha is None and max_nonzeros is not None:
            lambda0 = 0.0
        if (lambda0 is None) == (alpha is None):
            raise InputError.about(
                "lambda0", "give exactly one of lambda0 and alpha, or give ", argument("max_nonzeros")
            )
        self.lambda2 = checks.number("lambda2", lambda2, zero_allowed=True)
        self.feature_names = names.of(A, feature_names)
        if operators.is_operator(A):
            if standardize:
                raise InputError.about(
                    "standardize", "needs a matrix; multiply the operator by a diagonal one of your own"
                )
            self.A = operators.checked(A, kind.nonnegative)
            y = np.ravel(y) if np.shape(y) == getattr(A, "dimsd", None) else y  # a frame, as an image
        else:
            self.A = checks.matrix(A, self.feature_names)
        rows, size = self.A.shape
        self.y, self.classes = checks.response(y, kind, rows)
        self.weights = None if weights is None else checks.weights(weights, rows)
        self.offset = None if offset is None else checks.offset(offset, kind, rows)
        self.keep = names.kept(keep, self.feature_names, size)
        self.lower = names.bound("lower", lower, self.feature_names, size, 0.0 if kind.nonnegative else -np.inf)
        self.upper = names.bound("upper", upper, self.feature_names, size, np.inf)
        self.intercept = bool(intercept)
        self.standardize = bool(standardize)
        self.background = checks.background(background, kind)
        self._require_domain()
        for array in (self.y, self.lower, self.upper, self.keep, self.weights, self.offset):
            if array is not None:
                array.flags.writeable = False
        self.family = Family()
        if alpha is not None:
            # If the empty model fits perfectly, it is optimal for every positive price.
            lambda0 = checks.number("alpha", alpha, zero_allowed=max_nonzeros is not None) * (self.null_loss or 1.0)
        self.lambda0 = checks.number("lambda0", lambda0, zero_allowed=max_nonzeros is not None)

    def _require_domain(self) -> None:
        loss = self._loss
        is_matrix = not operators.is_operator(self.A)
        if is_matrix:
            checks.require_not_tiny("A", self.A, self.weights, self.feature_names)
        if not loss.takes_labels:
            checks.require_not_tiny("y", self.y - loss.offset if loss.quadratic else self.y, self.weights)
        if loss.nonnegative and is_matrix:
            checks.require_range("A", self.A, 0.0, f"the {loss.name} loss needs A ≥ 0, with no negative entry")
        if loss.nonnegative and self.lower.any():
            raise InputError.about("lower", f"should be 0 for the {loss.name} loss, not {self.lower.min():g}")
        if loss.takes_counts:
            checks.require_range("y", self.y, 0.0, f"the {loss.name} loss needs counts, which cannot be negative")
        checks.require_countable(loss)
        escapes = loss.escapes()[loss.weights > 0]
        if self.intercept and abs(escapes.sum()) == escapes.size:
            where = "" if self.weights is None else " in rows of weight above 0"
            if where and loss.takes_labels:
                where += ", and not just one class"  # scikit-learn looks for these words
            raise InputError.about("y", f"with an intercept, the {loss.name} loss needs {loss.needs_both_sides}{where}")

    def __setattr__(self, name: str, value: Any) -> None:
        if "lambda0" in self.__dict__:
            raise AttributeError(f"a Problem cannot be changed; build a new one with another {name}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return _stated(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_stated(state), family=Family())

    def __repr__(self) -> str:
        rows, size = self.A.shape
        terms = f"lambda0={self.lambda0:g}, lambda2={self.lambda2:g}"
        limit = "" if self.max_nonzeros is None else f", max_nonzeros={self.max_nonzeros}"
        return f"Problem({rows}×{size}, loss={self.loss!r}, {terms}{limit})"

    @cached_property
    def _loss(self) -> losses.Loss:
        return losses.named(self.loss)(self.y, self.weights, self.offset, self.background or 0.0)

    @cached_property
    def _compiled_loss(self) -> losses.Rows:
        """On a copy of the rows, as the kernels are compiled for arrays that can be written."""
        return self._loss.on(np.arange(self.y.size)).rows

    @cached_property
    def scales(self) -> Floats:
        """What each column is divided by: its standard deviation with `standardize`, and otherwise 1."""
        return columns.scales(self.A, self.weights) if self.standardize else np.ones(self.A.shape[1])

    @cached_property
    def null_loss(self) -> float:
        """F with every coefficient at 0: F(0), or with an intercept F at the best constant."""
        constant = self._loss.best_constant() if self.intercept else 0.0
        return self._loss.value(np.full(self.y.size, constant))

    def with_lambda0(self, lambda0: float) -> "Problem":
        """The same problem at another lambda0, sharing its data."""
        other = object.__new__(type(self))
        lambda0 = checks.number("lambda0", lambda0, zero_allowed=self.max_nonzeros is not None)
        other.__dict__.update(self.__dict__, lambda0=lambda0)
        return other

    def size(self, x: ArrayLike) -> int:
        """The number of nonzeros of x outside `keep`."""
        return int(np.count_nonzero(x) - np.count_nonzero(np.asarray(x)[self.keep]))

    def _point(self, x: ArrayLike, intercept: float) -> Floats:
        point = checks.floats("x", x)
        if point.shape != self.lower.shape:
            raise InputError(f"x: should have shape {self.lower.shape}, not {point.shape}")
        if intercept != 0 and not self.intercept:
            raise InputError.about("intercept", "this problem has none")
        return point

    def j0(self, x: ArrayLike, intercept: float = 0.0) -> float:
        """J0 at x, which is infinite outside the box and beyond `max_nonzeros`."""
        point = self._point(x, intercept)
        if (point < self.lower).any() or (point > self.upper).any() or (self._loss.nonnegative and intercept < 0):
            return np.inf
        if self.max_nonzeros is not None and self.size(point) > self.max_nonzeros:
            return np.inf
        return self.smooth(point, intercept) + self.lambda0 * self.size(point)

    def smooth(self, x: Floats, intercept: float = 0.0) -> float:
        """F plus the ridge term at x: J0 without its price and its constraints."""
        ridge = self.lambda2 / 2 * float(np.sum((x * self.scales) ** 2)) if self.lambda2 else 0.0
        if operators.is_operator(self.A):
            return self._loss.value(operators.product(self.A, x) + intercept) + ridge
        support = np.flatnonzero(x)
        A, x = (self.A, x) if support.size == x.size else (self.A[:, support], x[support])
        loss, starts = self._loss.folded()
        z = A @ x + intercept + sum(starts)
        if not loss.nonnegative and np.isfinite(z).all():
            terms = abs(A) @ np.abs(x) + abs(intercept) + sum(map(np.abs, starts))
            matters = np.abs(z) if loss.quadratic else np.ones(z.size)  # the size of a change that F would show
            if loss.weights @ terms > _CANCELLATION * (loss.weights @ matters):
                z = accurate.combination(A, x, intercept, starts)
        return loss.value(z) + ridge

    def gradient(self, x: ArrayLike, intercept: float = 0.0) -> Floats:
        """The gradient in x of the smooth part: Aᵀ∇F(Ax + intercept) + lambda2·x."""
        point = self._point(x, intercept)
        residual, curvature = np.empty((2, self.y.size))
        losses.evaluate(self._compiled_loss, operators.product(self.A, point) + intercept, residual, curvature)
        return self.lambda2 * self.scales**2 * point - operators.adjoint_product(self.A, residual)

    def lipschitz(self) -> float:
        """A Lipschitz constant of `gradient` in the box: the largest eigenvalue of Aᵀ·diag(largest f″)·A + lambda2."""
        if not self._loss.bounded_curvature:
            raise InputError.about("loss", f"the gradient of {self.loss} has no Lipschitz constant")
        weights = self._loss.largest_curvature()
        ridge = self.lambda2 * self.scales**2

        def times(v: Floats) -> Floats:
            return operators.adjoint_product(self.A, weights * operators.product(self.A, v)) + ridge * v

        return operators.largest_eigenvalue(times, ridge.size, _EIGENVALUE_ERROR) * (1 + _EIGENVALUE_ERROR)


def data_term(problem: Problem) -> losses.Loss:
    """F, on all of the problem's rows."""
    return problem._loss


def changed(problem: Problem, **changes: Any) -> Problem:
    """A problem with these arguments changed, and checked anew. Labels stay 0 and 1."""
    arguments = {name: value for name, value in _stated(vars(problem)).items() if name not in ("classes", "null_loss")}
    return Problem(**arguments | changes)


def _stated(fields: dict[str, Any]) -> dict[str, Any]:
    """A Problem's fields without its caches, whose layout may change from one release to the next."""
    return {name: value for name, value in fields.items() if name[0] != "_" and name not in ("family", "scales")}

"""scikit-learn estimators. They need the sklearn extra."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from brexbench.kernels.jit import Floats
from brexbench.model.problem import Problem
from brexbench.selection import features
from brexbench.selection.select import select
from brexbench.solvers.api import solve

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data
except ImportError as error:
    raise ImportError("the estimators need scikit-learn; install brexbench with its sklearn extra") from error

# The price of a nonzero, as a share of the empty model's loss, where neither a price nor a size is given.
_ALPHA = 0.01
# SelectFromModel's default threshold for a sparse model.
_THRESHOLD = 1e-5


class _Linear(BaseEstimator):
    """A sparse linear predictor. A subclass finds it in `_fit`."""

    _loss: str
    coef_: Any
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def penalty(self) -> str:
        """The value by which SelectFromModel knows a sparse model, and keeps its nonzeros and not its larger half."""
        sizes = np.abs(getattr(self, "coef_", np.empty(0)))
        if ((sizes > 0) & (sizes < _THRESHOLD)).any():
            warnings.warn(
                f"SelectFromModel drops coefficients below {_THRESHOLD:g}, and this model has some; "
                'give it importance_getter="feature_importances_" to keep the whole support',
                stacklevel=2,
            )
        return "l1"

    @property
    def feature_importances_(self) -> Floats:
        """1 in the support, and 0 elsewhere."""
        return 1.0 * (self.coef_.ravel() != 0)

    def _validate(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        return validate_data(self, X, y, accept_sparse=("csc", "csr"), dtype=np.float64, **checks)

    def _fit(self, X: Any, y: Any, weights: ArrayLike | None, background: float | None = None) -> None:
        raise NotImplementedError

    def _linear(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csc", "csr"), dtype=np.float64, reset=False)
        return X @ self.coef_.ravel() + self.intercept_


class _Regressor(RegressorMixin, _Linear):
    _loss = "ls"

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        self._fit(*self._validate(X, y, y_numeric=True), sample_weight)
        return self

    def predict(self, X: Any) -> Floats:
        return self._linear(X)


class _Classifier(ClassifierMixin, _Linear):
    _loss = "logistic"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        X, y = self._validate(X, y)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if self.classes_.size != 2:
            raise ValueError(f"Only binary classification is supported. y has {self.classes_.size} class(es).")
        self._fit(X, labels, sample_weight)
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])
        return self

    def decision_function(self, X: Any) -> Floats:
        return self._linear(X)

    def predict_proba(self, X: Any) -> Floats:
        return expit(self._linear(X)[:, None] * [-1, 1])

    def predict(self, X: Any) -> Any:
        positive = self._linear(X) > 0
        return self.classes_[positive.astype(int)]


class _L0Model(_Linear):
    # For pickles from before these existed.
    max_nonzeros: int | None = None
    keep: Any = None

    def __init__(
        self, lambda0: float | None = None, *, alpha: float | None = None, lambda2: float = 0.0, lower: Any = None,
        upper: Any = None, max_nonzeros: int | None = None, keep: Any = None, fit_intercept: bool = True,
        standardize: bool = False, solver: str = "swap", time_limit: float | None = None,
        solver_options: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.lambda0, self.alpha, self.lambda2, self.lower, self.upper = lambda0, alpha, lambda2, lower, upper
        self.max_nonzeros, self.keep, self.fit_intercept, self.standardize = (
            max_nonzeros,
            keep,
            fit_intercept,
            standardize,
        )
        self.solver, self.time_limit, self.solver_options = solver, time_limit, solver_options

    def _fit(self, X: Any, y: Any, weights: ArrayLike | None, background: float | None = None) -> None:
        alpha = _ALPHA if self.alpha is None and self.max_nonzeros is None else self.alpha
        problem = Problem(
            X, y, self._loss, self.lambda0, self.lambda2, self.lower, self.upper,
            alpha=alpha if self.lambda0 is None else None, background=background, intercept=self.fit_intercept,
            standardize=self.standardize, max_nonzeros=self.max_nonzeros, keep=self.keep, weights=weights,
            feature_names=getattr(self, "feature_names_in_", None),
        )  # fmt: skip
        result = solve(problem, self.solver, self.time_limit, **(self.solver_options or {}))
        if result.status == "failed":
            raise RuntimeError(f"{self.solver} failed: {result.message}")
        _warn_if_separable(result.message)
        self.coef_, self.intercept_ = result.x, result.intercept
        self.support_, self.lambda0_, self.result_ = result.support, problem.lambda0, result


def _warn_if_separable(message: str) -> None:
    """Few users of an estimator read its result's message, and such coefficients mean nothing."""
    if "separable" in message:
        warnings.warn(message, stacklevel=4)


class L0Regressor(_Regressor, _L0Model):
    """Least squares with an ℓ0 penalty or a limit on the size, in a box.

    Args:
        lambda0: the price of a nonzero. The loss is a sum over the samples, not a mean.
        alpha: if lambda0 is None, that price as a share of the empty model's loss. By default it is 0.01, or 0 with
            `max_nonzeros`.
        lambda2, lower, upper, max_nonzeros, keep, standardize: as in `Problem`.
        fit_intercept: add an unpenalised constant.
        solver, time_limit, solver_options: as in `solve`.

    Attributes:
        coef_, intercept_: in the units of X.
        support_: the indices of the nonzero coefficients.
        lambda0_: the price used.
        result_: the solver's `Result`, with J0, the status and any proved bound.
    """


class L0Classifier(_Classifier, _L0Model):
    """Two-class logistic regression with an ℓ0 penalty, in a box. Arguments and attributes are `L0Regressor`'s.

    As in scikit-learn's linear classifiers, coef_ has shape (1, features) and gives the log-odds of classes_[1].
    """


class L0PoissonRegressor(_Regressor, _L0Model):
    """Poisson regression with the identity link: the mean count is X·coef_ + intercept_, with X ≥ 0 and coef_ ≥ 0.

    Arguments and attributes are `L0Regressor`'s, and `background` > 0 is the least possible mean. intercept_ includes
    it, and is just that if fit_intercept is False.
    """

    _loss, lower = "kl", None

    def __init__(
        self, lambda0: float | None = None, *, alpha: float | None = None, lambda2: float = 0.0, upper: Any = None,
        background: float = 1e-3, max_nonzeros: int | None = None, keep: Any = None, fit_intercept: bool = True,
        standardize: bool = False, solver: str = "swap", time_limit: float | None = None,
        solver_options: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.lambda0, self.alpha, self.lambda2, self.upper, self.background = lambda0, alpha, lambda2, upper, background
        self.max_nonzeros, self.keep, self.fit_intercept, self.standardize = (
            max_nonzeros,
            keep,
            fit_intercept,
            standardize,
        )
        self.solver, self.time_limit, self.solver_options = solver, time_limit, solver_options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        X, y = self._validate(X, y, y_numeric=True)
        check_non_negative(X, "L0PoissonRegressor")
        self._fit(X, y, sample_weight, self.background)
        self.intercept_ += self.background
        return self


class _BestSubset(_Linear):
    def __init__(
        self, criterion: str = "bic", *, lambda2: float = 0.0, lower: Any = None, upper: Any = None,
        max_nonzeros: int | None = None, keep: Any = None, fit_intercept: bool = True, standardize: bool = False,
        folds: int = 10, time_limit: float | None = None, solver_options: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.criterion, self.lambda2, self.lower, self.upper, self.folds = criterion, lambda2, lower, upper, folds
        self.max_nonzeros, self.keep, self.fit_intercept, self.standardize = (
            max_nonzeros,
            keep,
            fit_intercept,
            standardize,
        )
        self.time_limit, self.solver_options = time_limit, solver_options

    def _validate(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        if not features.has_text(X):
            return super()._validate(X, y, ensure_min_samples=2, **checks)
        y = validate_data(self, y=y, **checks)
        return validate_data(self, X, skip_check_array=True), y

    def _fit(self, X: Any, y: Any, weights: ArrayLike | None, background: float | None = None) -> None:
        chosen = select(
            X, y, self._loss, self.criterion, self.fit_intercept, self.time_limit, lambda2=self.lambda2,
            lower=self.lower, upper=self.upper, standardize=self.standardize, max_nonzeros=self.max_nonzeros,
            keep=self.keep, weights=weights, folds=self.folds,
            feature_names=None if features.has_text(X) else getattr(self, "feature_names_in_", None),
            **(self.solver_options or {}),
        )  # fmt: skip
        _warn_if_separable(chosen.message)
        self.coef_, self.intercept_, self.support_, self.selection_ = chosen.x, chosen.intercept, chosen.support, chosen

    def _linear(self, X: Any) -> Floats:
        check_is_fitted(self)
        if self.selection_._encoding is None:
            return super()._linear(X)
        return self.selection_._linear(validate_data(self, X, skip_check_array=True, reset=False))


class BestSubsetRegressor(_Regressor, _BestSubset):
    """Least squares on the columns that `select` chooses. A DataFrame's text columns become dummies.

    Args:
        criterion, lambda2, lower, upper, max_nonzeros, keep, standardize, folds, time_limit: as in `select`.
        fit_intercept: add an unpenalised constant.
        solver_options: further arguments of `select`, such as `seed`, `threads` and `prove_sizes`.

    Attributes:
        coef_, intercept_: in the units of X. There is a coefficient for each of `selection_.names`.
        support_: the indices of the nonzero coefficients.
        selection_: what `select` returned, with the score, its bound, the status and the table by size.
    """


class BestSubsetClassifier(_Classifier, _BestSubset):
    """Two-class logistic regression on the columns that `select` chooses, with `BestSubsetRegressor`'s arguments."""

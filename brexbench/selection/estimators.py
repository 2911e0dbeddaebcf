"""scikit-learn estimators. They need the sklearn extra."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from brexbench.kernels.jit import Floats
from brexbench.model.problem import Problem
from brexbench.solvers.api import solve

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data
except ImportError as error:
    raise ImportError("the estimators need scikit-learn; install brexbench with its sklearn extra") from error


class _L0Model(BaseEstimator):
    _loss: str

    def __init__(
        self, lambda0: float | None = None, *, alpha: float = 0.01, lambda2: float = 0.0,
        lower: ArrayLike | None = None, upper: ArrayLike | None = None, fit_intercept: bool = True,
        standardize: bool = False, solver: str = "swap", time_limit: float | None = None,
        solver_options: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.lambda0, self.alpha, self.lambda2, self.lower, self.upper = lambda0, alpha, lambda2, lower, upper
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.solver, self.time_limit, self.solver_options = solver, time_limit, solver_options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validate(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        return validate_data(self, X, y, accept_sparse=("csc", "csr"), dtype=np.float64, **checks)

    def _fit(self, X: Any, y: Any, background: float | None = None) -> Self:
        problem = Problem(
            X, y, self._loss, self.lambda0, self.lambda2, self.lower, self.upper,
            alpha=self.alpha if self.lambda0 is None else None, background=background, intercept=self.fit_intercept,
            standardize=self.standardize,
        )  # fmt: skip
        result = solve(problem, self.solver, self.time_limit, **(self.solver_options or {}))
        if result.status == "failed":
            raise RuntimeError(f"{self.solver} failed: {result.message}")
        self.coef_: Any = result.x
        self.intercept_: Any = result.intercept
        self.support_, self.lambda0_, self.result_ = result.support, problem.lambda0, result
        return self

    def _linear(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csc", "csr"), dtype=np.float64, reset=False)
        return X @ self.coef_.ravel() + self.intercept_


class L0Regressor(RegressorMixin, _L0Model):
    """Least squares with an ℓ0 penalty, in a box.

    Args:
        lambda0: the price of a nonzero. The loss is a sum over the samples, not a mean.
        alpha: if lambda0 is None, that price as a share of the empty model's loss.
        lambda2, lower, upper, standardize: as in `Problem`.
        fit_intercept: add an unpenalised constant.
        solver, time_limit, solver_options: as in `solve`.

    Attributes:
        coef_, intercept_: in the units of X.
        support_: the indices of the nonzero coefficients.
        lambda0_: the price used.
        result_: the solver's `Result`, with J0, the status and any proved bound.
    """

    _loss = "ls"

    def fit(self, X: Any, y: Any) -> Self:
        return self._fit(*self._validate(X, y, y_numeric=True))

    def predict(self, X: Any) -> Floats:
        return self._linear(X)


class L0Classifier(ClassifierMixin, _L0Model):
    """Two-class logistic regression with an ℓ0 penalty, in a box. Arguments and attributes are `L0Regressor`'s.

    As in scikit-learn's linear classifiers, coef_ has shape (1, features) and gives the log-odds of classes_[1].
    """

    _loss = "logistic"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        X, y = self._validate(X, y)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if self.classes_.size != 2:
            raise ValueError(f"Only binary classification is supported. y has {self.classes_.size} class(es).")
        self._fit(X, labels)
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])
        return self

    def decision_function(self, X: Any) -> Floats:
        return self._linear(X)

    def predict_proba(self, X: Any) -> Floats:
        return expit(self._linear(X)[:, None] * [-1, 1])

    def predict(self, X: Any) -> Any:
        positive = self._linear(X) > 0
        return self.classes_[positive.astype(int)]


class L0PoissonRegressor(RegressorMixin, _L0Model):
    """Poisson regression with the identity link: the mean count is X·coef_ + intercept_, with X ≥ 0 and coef_ ≥ 0.

    Arguments and attributes are `L0Regressor`'s, and `background` > 0 is the least possible mean. intercept_ includes
    it, and is just that if fit_intercept is False.
    """

    _loss = "kl"

    def __init__(
        self, lambda0: float | None = None, *, alpha: float = 0.01, lambda2: float = 0.0,
        upper: ArrayLike | None = None, background: float = 1e-3, fit_intercept: bool = True, standardize: bool = False,
        solver: str = "swap", time_limit: float | None = None, solver_options: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.lambda0, self.alpha, self.lambda2, self.upper, self.background = lambda0, alpha, lambda2, upper, background
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.solver, self.time_limit, self.solver_options = solver, time_limit, solver_options

    lower = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        X, y = self._validate(X, y, y_numeric=True)
        check_non_negative(X, "L0PoissonRegressor")
        self._fit(X, y, self.background)
        self.intercept_ += self.background
        return self

    def predict(self, X: Any) -> Floats:
        return self._linear(X)

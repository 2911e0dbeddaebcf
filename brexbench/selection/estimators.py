"""scikit-learn estimators. They need the sklearn extra."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import expit

from brexbench.errors import InputError
from brexbench.kernels.jit import Floats
from brexbench.model import names, separation
from brexbench.model.problem import Problem
from brexbench.selection import inputs, rows
from brexbench.selection.select import select
from brexbench.solvers.api import solve

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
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
        """For each column of X, 1 if it is in the model, and otherwise 0."""
        return 1.0 * (self._by_column(self.coef_) != 0)

    def _by_column(self, coefficients: Floats) -> Floats:
        """The largest size among each column's coefficients."""
        return np.abs(coefficients).ravel()

    def _validate(self, X: Any, y: Any, weights: Any, **checks: Any) -> tuple[Any, Any, Any]:
        """scikit-learn's own checks take no notice of an index or a mask, and drop both."""
        given = rows.Rows(X, y, weights).unmasked()
        if warning := rows.reordered(given, "X"):
            warnings.warn(warning, stacklevel=3)
        return *self._arrays(given.A, given.y, **checks), given.weights

    def _arrays(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        self._labels = names.of(X)  # scikit-learn's own record leaves out labels that are numbers
        return validate_data(self, X, y, accept_sparse=("csc", "csr"), dtype=np.float64, **checks)

    def _fit(self, X: Any, y: Any, weights: ArrayLike | None, background: float | None = None) -> None:
        raise NotImplementedError

    def _linear(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, rows.unmasked(X), accept_sparse=("csc", "csr"), dtype=np.float64, reset=False)
        return X @ self.coef_.ravel() + self.intercept_


class _Regressor(RegressorMixin, _Linear):
    _loss = "ls"

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        self._fit(*self._validate(X, y, sample_weight, y_numeric=True))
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
        X, y, weights = self._validate(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if self.classes_.size != 2:
            raise ValueError(f"Only binary classification is supported. y has {self.classes_.size} class(es).")
        self._fit(X, labels, weights)
        self.coef_ = self.coef_[None]
        self.intercept_ = np.array([self.intercept_])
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
        self,
        lambda0: float | None = None,
        *,
        alpha: float | None = None,
        lambda2: float = 0.0,
        lower: Any = None,
        upper: Any = None,
        max_nonzeros: int | None = None,
        keep: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        solver: str = "swap",
        time_limit: float | None = None,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.lambda0 = lambda0
        self.alpha = alpha
        self.lambda2 = lambda2
        self.lower = lower
        self.upper = upper
        self.max_nonzeros = max_nonzeros
        self.keep = keep
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.solver = solver
        self.time_limit = time_limit
        self.solver_options = solver_options

    def _fit(self, X: Any, y: Any, weights: ArrayLike | None, background: float | None = None) -> None:
        alpha = _ALPHA if self.alpha is None and self.max_nonzeros is None else self.alpha
        problem = Problem(
            X,
            y,
            self._loss,
            self.lambda0,
            self.lambda2,
            self.lower,
            self.upper,
            alpha=alpha if self.lambda0 is None else None,
            background=background,
            intercept=self.fit_intercept,
            standardize=self.standardize,
            max_nonzeros=self.max_nonzeros,
            keep=names.kept(self.keep, self._labels, X.shape[1]),
            weights=weights,
            feature_names=getattr(self, "feature_names_in_", None),
        )
        result = solve(problem, self.solver, self.time_limit, **(self.solver_options or {}))
        if result.status == "failed":
            raise RuntimeError(f"{self.solver} failed: {result.message}")
        _warn_of(result.status, [separation.remark(problem, result.x, result.intercept)])
        self.coef_ = result.x
        self.intercept_ = result.intercept
        self.support_ = result.support
        self.lambda0_ = problem.lambda0
        self.result_ = result


def _warn_of(status: str, notes: Iterable[str]) -> None:
    """Few users of an estimator read its result's status and message."""
    for note in notes:
        if isinstance(note, separation.Remark):
            warnings.warn(note, stacklevel=4)
    if status == "time_limit":
        message = "the search ended at its time limit, so a better model may exist; raise time_limit to go on"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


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

    _loss = "kl"
    lower = None

    def __init__(
        self,
        lambda0: float | None = None,
        *,
        alpha: float | None = None,
        lambda2: float = 0.0,
        upper: Any = None,
        background: float = 1e-3,
        max_nonzeros: int | None = None,
        keep: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        solver: str = "swap",
        time_limit: float | None = None,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.lambda0 = lambda0
        self.alpha = alpha
        self.lambda2 = lambda2
        self.upper = upper
        self.background = background
        self.max_nonzeros = max_nonzeros
        self.keep = keep
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.solver = solver
        self.time_limit = time_limit
        self.solver_options = solver_options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.target_tags.positive_only = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        X, y, weights = self._validate(X, y, sample_weight, y_numeric=True)
        check_non_negative(X, "L0PoissonRegressor")
        self._fit(X, y, weights, self.background)
        self.intercept_ += self.background
        return self


class _BestSubset(_Linear):
    # For pickles from before these existed.
    whole_factors: bool = False
    factors: Any = None
    groups: Any = None
    weights_are: str = "counts"
    missing: str = "error"

    def __init__(
        self,
        criterion: str = "bic",
        *,
        whole_factors: bool = False,
        factors: Any = None,
        groups: Any = None,
        lambda2: float = 0.0,
        lower: Any = None,
        upper: Any = None,
        max_nonzeros: int | None = None,
        keep: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        weights_are: str = "counts",
        missing: str = "error",
        folds: int = 10,
        time_limit: float | None = None,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.criterion = criterion
        self.whole_factors = whole_factors
        self.factors = factors
        self.groups = groups
        self.lambda2 = lambda2
        self.lower = lower
        self.upper = upper
        self.max_nonzeros = max_nonzeros
        self.keep = keep
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.weights_are = weights_are
        self.missing = missing
        self.folds = folds
        self.time_limit = time_limit
        self.solver_options = solver_options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    @property
    def coef_(self) -> Any:
        """A coefficient for each feature, so several for a factor.

        scikit-learn's selectors read this in preference to `feature_importances_`, and take entry j for column j of X
        without checking the length. No tag or method lets an estimator say otherwise, and users read the same
        attribute. So where features are not columns, and only there, the reader's module decides what is given.
        """
        if "coef_" not in vars(self):
            raise AttributeError("coef_ exists only once the estimator is fitted")
        coefficients = vars(self)["coef_"]
        encoding = self.selection_.encoding
        if encoding is None or not encoding.factors:
            return coefficients
        reader = sys._getframe(1).f_globals.get("__name__", "")
        return self._by_column(coefficients) if reader.startswith("sklearn.feature_selection") else coefficients

    @coef_.setter
    def coef_(self, coefficients: Any) -> None:
        self.__dict__["coef_"] = coefficients

    def _by_column(self, coefficients: Floats) -> Floats:
        sizes = super()._by_column(coefficients)
        encoding = self.selection_.encoding
        if encoding is None:
            return sizes
        largest = np.zeros(len(encoding.columns))
        np.maximum.at(largest, encoding.owners, sizes)
        return largest

    def _is_table(self, X: Any) -> bool:
        """Whether X has factors, and must reach `select` as it is."""
        return inputs.has_text(X) or bool(names.listed(self.factors))

    def _arrays(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        if not self._is_table(X):
            finite = "allow-nan" if self.missing == "drop" else True
            return super()._arrays(X, y, ensure_min_samples=2, ensure_all_finite=finite, **checks)
        y = validate_data(self, y=y, **checks)
        return validate_data(self, X, skip_check_array=True), y

    def _fit(self, X: Any, y: Any, weights: ArrayLike | None, background: float | None = None) -> None:
        keep = self.keep
        feature_names = None
        if not self._is_table(X):
            keep = names.kept(keep, self._labels, X.shape[1])
            feature_names = getattr(self, "feature_names_in_", None) if self.groups is None else self._labels
        chosen = select(
            X,
            y,
            self._loss,
            self.criterion,
            self.fit_intercept,
            self.time_limit,
            whole_factors=self.whole_factors,
            factors=self.factors,
            groups=self.groups,
            lambda2=self.lambda2,
            lower=self.lower,
            upper=self.upper,
            standardize=self.standardize,
            max_nonzeros=self.max_nonzeros,
            keep=keep,
            weights=weights,
            weights_are=self.weights_are,
            missing=self.missing,
            folds=self.folds,
            feature_names=feature_names,
            **(self.solver_options or {}),
        )
        _warn_of(chosen.status, chosen.notes)
        self.coef_ = chosen.x
        self.intercept_ = chosen.intercept
        self.support_ = chosen.support
        self.selection_ = chosen

    def _linear(self, X: Any) -> Floats:
        check_is_fitted(self)
        chosen = self.selection_
        means = chosen._means if self.missing == "drop" and not sparse.issparse(X) else None
        if chosen.encoding is not None:
            X = validate_data(self, X, skip_check_array=True, reset=False)
        elif means is not None:
            X = validate_data(self, rows.unmasked(X), dtype=np.float64, ensure_all_finite="allow-nan", reset=False)
        else:
            return super()._linear(X)
        if means is not None:
            return self._with_averages(chosen._features(X, "nan"), means)
        try:
            return chosen._linear(X)
        except InputError as unseen:
            z = chosen._linear(X, "average")  # which raises any other fault again
            warnings.warn(f"a level that was not fitted gets its factor's average effect: {unseen}", stacklevel=3)
            return z

    def _with_averages(self, features: Floats, means: Floats) -> Floats:
        """The linear predictor from the support's features. Scorers need it for every row, so none can be dropped."""
        chosen = self.selection_
        gaps = np.isnan(features)
        if gaps.any():
            warnings.warn(
                "a gap, or a level that was not fitted, gets its column's average effect, in "
                f"{gaps.any(axis=1).sum()} of {len(gaps)} rows; to fill gaps otherwise, put an imputer first",
                stacklevel=4,
            )
        return np.where(gaps, means[chosen.support], features) @ chosen.x[chosen.support] + chosen.intercept


class BestSubsetRegressor(_Regressor, _BestSubset):
    """Least squares on the columns that `select` chooses. A DataFrame's text columns become dummies.

    A level that the fit did not see is predicted with its factor's average effect, and a warning. With
    missing="drop", so is a gap.

    Args:
        criterion, whole_factors, factors, groups, lambda2, lower, upper, max_nonzeros, keep, standardize, weights_are,
            missing, folds, time_limit: as in `select`.
        fit_intercept: add an unpenalised constant.
        solver_options: further arguments of `select`, such as `best`, `seed`, `threads` and `prove_sizes`.

    Attributes:
        coef_, intercept_: in the units of X. There is a coefficient for each of `selection_.names`.
        support_: the indices of the nonzero coefficients.
        feature_importances_: for each column of X, 1 if it is in the model, and otherwise 0.
        selection_: what `select` returned, with the score, its bound, the status and the table by size.
    """


class BestSubsetClassifier(_Classifier, _BestSubset):
    """Two-class logistic regression on the columns that `select` chooses, with `BestSubsetRegressor`'s arguments."""

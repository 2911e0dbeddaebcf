"""The base classes of the estimators, which implement scikit-learn's interface for a sparse linear model."""

import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from brexbench.core import names, separation
from brexbench.core.kernels.jit import AnyMatrix, Floats
from brexbench.selection import rows
from brexbench.selection.arrays import TableLike

# SelectFromModel's default threshold for a sparse model.
_THRESHOLD = 1e-5


class Linear(BaseEstimator):
    """A sparse linear model. A subclass finds its coefficients in `_fit`."""

    _loss: str
    coef_: Floats
    intercept_: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @property
    def penalty(self) -> str:
        """Always "l1". This tells SelectFromModel to keep the nonzero coefficients, and not those above the mean."""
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
        return (self._by_column(self.coef_) != 0).astype(float)

    def _by_column(self, coefficients: Floats) -> Floats:
        """Return, for each column of X, the largest absolute value among its coefficients."""
        return np.abs(coefficients).ravel()

    def _validate(self, X: TableLike, y: ArrayLike, weights: ArrayLike | None, **checks: Any) -> tuple[Any, Any, Any]:
        """Check the training data. Masks and pandas indexes are handled first, as scikit-learn would discard them."""
        given = rows.RowData(X, y, weights).unmasked()
        if warning := rows.index_order_warning(given, "X"):
            warnings.warn(warning, stacklevel=3)
        return *self._arrays(given.A, given.y, **checks), given.weights

    def _arrays(self, X: TableLike, y: ArrayLike, **checks: Any) -> tuple[Any, Any]:
        self._labels = names.of(X)  # scikit-learn's own record leaves out labels that are numbers
        return validate_data(self, X, y, accept_sparse=("csc", "csr"), dtype=np.float64, **checks)

    def _fit(self, X: AnyMatrix, y: ArrayLike, weights: ArrayLike | None, background: float | None = None) -> None:
        raise NotImplementedError

    def _linear(self, X: TableLike) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, rows.unmasked(X), accept_sparse=("csc", "csr"), dtype=np.float64, reset=False)
        return X @ self.coef_.ravel() + self.intercept_


class Regressor(RegressorMixin, Linear):
    """The methods of a regression estimator."""

    _loss = "ls"

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to the rows X and the responses y, with optional weights for the rows, and return it."""
        self._fit(*self._validate(X, y, sample_weight, y_numeric=True))
        return self

    def predict(self, X: TableLike) -> Floats:
        """Return the predicted response of each row of X."""
        return self._linear(X)


class Classifier(ClassifierMixin, Linear):
    """The methods of a two-class logistic regression estimator."""

    _loss = "logistic"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to the rows X and the labels y, with optional weights for the rows, and return it."""
        X, y, weights = self._validate(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if self.classes_.size != 2:
            raise ValueError(f"Only binary classification is supported. y has {self.classes_.size} class(es).")
        self._fit(X, labels, weights)
        self.coef_ = self.coef_[None]
        self.intercept_ = np.array([self.intercept_])
        return self

    def decision_function(self, X: TableLike) -> Floats:
        """Return the log-odds of `classes_[1]` for each row of X."""
        return self._linear(X)

    def predict_proba(self, X: TableLike) -> Floats:
        """Return the probabilities of the two classes, with a row for each row of X."""
        return expit(self._linear(X)[:, None] * [-1, 1])

    def predict(self, X: TableLike) -> np.ndarray:
        """Return the more probable class of each row of X."""
        positive = self._linear(X) > 0
        return self.classes_[positive.astype(int)]


def warn_about_result(status: str, notes: Iterable[str]) -> None:
    """Warn of separation and of a time limit, since few users of an estimator read its result's status."""
    for note in notes:
        if isinstance(note, separation.Remark):
            warnings.warn(note, stacklevel=4)
    if status == "time_limit":
        message = "the search ended at its time limit, so a better model may exist; raise time_limit to go on"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)

"""The estimators that call `select`, and so accept tables with factors and missing values."""

import sys
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from brexbench.core import names
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import AnyMatrix, Floats
from brexbench.selection import inputs, rows
from brexbench.selection.arrays import Bounds, ColumnKeys, Groups, TableLike
from brexbench.selection.estimators.base import Classifier, Linear, Regressor, warn_about_result
from brexbench.selection.select import select

if TYPE_CHECKING:
    import pandas as pd


class _BestSubset(Linear):
    """The parameters, the fit and the predictions that the best-subset estimators share."""

    # Pickles of earlier releases lack these attributes, and get these defaults.
    whole_factors: bool = False
    factors: ColumnKeys | None = None
    groups: Groups | None = None
    weights_are: str = "counts"
    missing: str = "error"

    def __init__(
        self,
        criterion: str = "bic",
        *,
        whole_factors: bool = False,
        factors: ColumnKeys | None = None,
        groups: Groups | None = None,
        lambda2: float = 0.0,
        lower: Bounds | None = None,
        upper: Bounds | None = None,
        max_nonzeros: int | None = None,
        keep: ColumnKeys | None = None,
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    @property
    def coef_(self) -> Floats:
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
    def coef_(self, coefficients: Floats) -> None:
        self.__dict__["coef_"] = coefficients

    def _by_column(self, coefficients: Floats) -> Floats:
        sizes = super()._by_column(coefficients)
        encoding = self.selection_.encoding
        if encoding is None:
            return sizes
        largest = np.zeros(len(encoding.columns))
        np.maximum.at(largest, encoding.owners, sizes)
        return largest

    def _is_table(self, X: TableLike) -> bool:
        """Return whether X has factors, and so must reach `select` unconverted."""
        return inputs.has_text(X) or bool(names.listed(self.factors))

    def _arrays(self, X: TableLike, y: ArrayLike, **checks: Any) -> tuple[Any, Any]:
        if not self._is_table(X):
            finite = "allow-nan" if self.missing == "drop" else True
            return super()._arrays(X, y, ensure_min_samples=2, ensure_all_finite=finite, **checks)
        y = validate_data(self, y=y, **checks)
        return validate_data(self, X, skip_check_array=True), y

    def _fit(
        self, X: "AnyMatrix | pd.DataFrame", y: ArrayLike, weights: ArrayLike | None, background: float | None = None
    ) -> None:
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
        warn_about_result(chosen.status, chosen.notes)
        self.coef_ = chosen.x
        self.intercept_ = chosen.intercept
        self.support_ = chosen.support
        self.selection_ = chosen

    def _linear(self, X: TableLike) -> Floats:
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
            z = chosen._linear(X, "average")  # Any other error is raised again here.
            warnings.warn(f"a level that was not fitted gets its factor's average effect: {unseen}", stacklevel=3)
            return z

    def _with_averages(self, features: Floats, means: Floats) -> Floats:
        """Return the linear predictor, with each missing value replaced by its feature's mean.

        scikit-learn's scorers need a prediction for every row, so no row can be dropped.
        """
        chosen = self.selection_
        missing = np.isnan(features)
        if missing.any():
            warnings.warn(
                "a missing value, or a level that was not fitted, gets its column's average effect, in "
                f"{missing.any(axis=1).sum()} of {len(missing)} rows; to fill them otherwise, put an imputer first",
                stacklevel=4,
            )
        return np.where(missing, means[chosen.support], features) @ chosen.x[chosen.support] + chosen.intercept


class BestSubsetRegressor(Regressor, _BestSubset):
    """Least-squares regression on the columns that `select` chooses. A DataFrame's text columns become dummies.

    A level that the fit did not see is predicted with its factor's average effect, and gives a warning. With
    missing="drop", a missing value is treated likewise.

    Args:
        criterion, whole_factors, factors, groups, lambda2, lower, upper, max_nonzeros, keep, standardize, weights_are,
            missing, folds, time_limit: as in `select`.
        fit_intercept: whether to add an unpenalised constant.
        solver_options: further arguments of `select`, such as `best`, `seed`, `threads` and `prove_sizes`.

    Attributes:
        coef_, intercept_: the coefficients, in the units of X. There is one for each of `selection_.names`.
        support_: the indices of the nonzero coefficients.
        feature_importances_: for each column of X, 1 if it is in the model, and otherwise 0.
        selection_: the `Selection`, with the score, its bound, the status and the best model of each size.

    Example:
        >>> import numpy as np
        >>> from brexbench import BestSubsetRegressor
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 5))
        >>> y = 3 * X[:, 1] - 2 * X[:, 4] + rng.standard_normal(100)
        >>> model = BestSubsetRegressor("bic").fit(X, y)
        >>> model.support_.tolist(), model.selection_.status
        ([1, 4], 'optimal')
    """


class BestSubsetClassifier(Classifier, _BestSubset):
    """Two-class logistic regression on the columns that `select` chooses.

    Args:
        criterion, whole_factors, factors, groups, lambda2, lower, upper, max_nonzeros, keep, fit_intercept,
            standardize, weights_are, missing, folds, time_limit, solver_options: as in `BestSubsetRegressor`.

    Attributes:
        classes_: the two labels, in sorted order.
        coef_, intercept_: the coefficients of the log-odds of `classes_[1]`, with the shapes (1, features) and (1,).
        support_, feature_importances_, selection_: as in `BestSubsetRegressor`.

    Example:
        >>> import numpy as np
        >>> from brexbench import BestSubsetClassifier
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((200, 4))
        >>> y = 2 * X[:, 1] + rng.logistic(size=200) > 0
        >>> BestSubsetClassifier("bic").fit(X, y).support_.tolist()
        [1]
    """

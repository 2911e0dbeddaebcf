"""The estimators that call `solve`, with a price for each nonzero or a limit on their number."""

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.utils.validation import check_non_negative

from brexbench.core import names, separation
from brexbench.core.problem import Problem
from brexbench.selection.estimators.base import Classifier, Linear, Regressor, warn_about_result
from brexbench.solvers.api import solve

# The price of a nonzero, as a share of the empty model's loss, where neither a price nor a size is given.
_DEFAULT_ALPHA = 0.01


class _L0Model(Linear):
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
        alpha = _DEFAULT_ALPHA if self.alpha is None and self.max_nonzeros is None else self.alpha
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
        warn_about_result(result.status, [separation.remark(problem, result.x, result.intercept)])
        self.coef_ = result.x
        self.intercept_ = result.intercept
        self.support_ = result.support
        self.lambda0_ = problem.lambda0
        self.result_ = result


class L0Regressor(Regressor, _L0Model):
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


class L0Classifier(Classifier, _L0Model):
    """Two-class logistic regression with an ℓ0 penalty, in a box. Arguments and attributes are `L0Regressor`'s.

    As in scikit-learn's linear classifiers, coef_ has shape (1, features) and gives the log-odds of classes_[1].
    """


class L0PoissonRegressor(Regressor, _L0Model):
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

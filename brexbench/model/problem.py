"""The problem as the user states it."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from brexbench.errors import InputError, choice
from brexbench.kernels.jit import Floats
from brexbench.model import checks, losses
from brexbench.model.design import Design, column_scales


class Problem:
    """Minimise J0(x) = F(Ax + intercept) + lambda0·‖x‖₀ + (lambda2/2)·‖x‖² over lower ≤ x ≤ upper.

    The data are copied, and a Problem cannot be changed.

    Args:
        A: an M×N array, DataFrame or SciPy sparse matrix.
        y: M responses. For "logistic", any two labels; the one that sorts last counts as 1.
        loss: "ls", "logistic" or "kl".
        lambda0: the price of a nonzero. Give this or `alpha`.
        lambda2: the ridge weight.
        lower, upper: a number, or one for each column. The default is no bound; for "kl", lower is 0.
        alpha: sets lambda0 = alpha·`null_loss`.
        background: b > 0 in the "kl" loss; 1 by default.
        intercept: add a constant that is neither penalised nor bounded (for "kl" it is ≥ 0).
        standardize: solve as if each column had standard deviation 1. The ridge then applies to x_j·std_j. Coefficients
            and bounds stay in the units of A.
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        loss: str = "ls",
        lambda0: float | None = None,
        lambda2: float = 0.0,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        alpha: float | None = None,
        background: float | None = None,
        intercept: bool = False,
        standardize: bool = False,
    ) -> None:
        self.loss = choice("loss", loss, losses.NAMES)
        if (lambda0 is None) == (alpha is None):
            raise InputError("lambda0: give exactly one of lambda0 and alpha")
        self.lambda2 = checks.number("lambda2", lambda2, zero_allowed=True)
        self.A = checks.matrix(A)
        self.y, self.classes = checks.response(y, loss, self.A.shape[0])
        self.lower = checks.bound("lower", 0.0 if lower is None and loss == "kl" else lower, self.A.shape[1])
        self.upper = checks.bound("upper", upper, self.A.shape[1])
        self.intercept, self.standardize = bool(intercept), bool(standardize)
        self.background = self._checked_background(background)
        if loss == "logistic" and intercept and np.ptp(self.y) == 0:
            raise InputError("y: with an intercept, the logistic loss needs both labels to occur")
        for array in (self.y, self.lower, self.upper):
            array.flags.writeable = False
        if alpha is not None:
            # If the empty model fits perfectly, it is optimal for every positive price.
            lambda0 = checks.number("alpha", alpha) * (self.null_loss or 1.0)
        self.lambda0 = checks.number("lambda0", lambda0)

    def _checked_background(self, background: float | None) -> float | None:
        if self.loss != "kl":
            if background is not None:
                raise InputError(f"background: only the kl loss has one, not {self.loss}")
            return None
        checks.require_range("A", self.A, 0.0, "the kl loss needs A ≥ 0, with no negative entry")
        checks.require_range("y", self.y, 0.0, "the kl loss needs counts, which cannot be negative")
        if self.lower.any():
            raise InputError(f"lower: should be 0 for the kl loss, not {self.lower.min():g}")
        return checks.number("background", 1.0 if background is None else background)

    def __setattr__(self, name: str, value: Any) -> None:
        if "lambda0" in self.__dict__:
            raise AttributeError(f"a Problem cannot be changed; build a new one with another {name}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        rows, columns = self.A.shape
        return f"Problem({rows}×{columns}, loss={self.loss!r}, lambda0={self.lambda0:g}, lambda2={self.lambda2:g})"

    @cached_property
    def _loss(self) -> losses.Loss:
        return losses.Loss(losses.NAMES.index(self.loss), self.y.copy(), self.background or 0.0)

    @cached_property
    def _scales(self) -> Floats:
        return column_scales(self.A) if self.standardize else np.ones(self.A.shape[1])

    @cached_property
    def _design(self) -> Design:
        return Design(self)

    @cached_property
    def null_loss(self) -> float:
        """F of the empty model: F(0), or with an intercept F at the best constant."""
        constant = losses.best_constant(self._loss) if self.intercept else 0.0
        return losses.value(self._loss, np.full(self.y.size, constant))

    def with_lambda0(self, lambda0: float) -> "Problem":
        """The same problem at another lambda0, sharing its data."""
        other = copy.copy(self)
        other.__dict__["lambda0"] = checks.number("lambda0", lambda0)
        if "_design" in self.__dict__:
            other.__dict__["_design"] = self._design.with_lambda0(other.lambda0)
        return other

    def j0(self, x: ArrayLike, intercept: float = 0.0) -> float:
        """J0 at x, which is infinite outside the box."""
        point = checks.floats("x", x)
        if point.shape != self.lower.shape:
            raise InputError(f"x: should have shape {self.lower.shape}, not {point.shape}")
        if intercept != 0 and not self.intercept:
            raise InputError("intercept: this problem has none")
        if (point < self.lower).any() or (point > self.upper).any() or (self.loss == "kl" and intercept < 0):
            return np.inf
        return self._smooth(point, intercept) + self.lambda0 * int(np.count_nonzero(point))

    def _smooth(self, x: Floats, intercept: float) -> float:
        """F plus the ridge term."""
        support = np.flatnonzero(x)
        z = self.A[:, support] @ x[support] if 4 * support.size < x.size else self.A @ x
        ridge = self.lambda2 / 2 * float(np.sum((x * self._scales) ** 2)) if self.lambda2 else 0.0
        return losses.value(self._loss, z + intercept) + ridge

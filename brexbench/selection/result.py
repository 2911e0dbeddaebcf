"""What `select` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from brexbench.errors import InputError
from brexbench.kernels.jit import Floats, Ints
from brexbench.model import checks, losses, names
from brexbench.search.result import Progress

if TYPE_CHECKING:
    from brexbench.data.tables.encoding import Encoding


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome of `select`.

    Attributes:
        x, intercept: the coefficients, one for each feature, in the units of A.
        size: the number of chosen features, without the kept ones.
        max_nonzeros: the largest size that was compared, and that the bound covers.
        score: the criterion at this model, recomputed from the data. Lower is better.
        lower_bound: a proved lower bound on every model's score, or None. Cross-validation has none.
        status: "optimal" (within 1e-6 of the bound), "converged", "time_limit", "iteration_limit" or "stopped".
        loss: F plus the ridge term. For least squares, F is half of the residual sum of squares.
        names: the features' names, or None. A text column's dummies are called "column=level".
        seconds: wall time, without compilation.
        nodes: those of the search that minimised the criterion.
        message: what else you should know, or "".
        trace: at most 200 points of (seconds, j0, lower_bound), whose `j0` is the score.
    """

    x: Floats
    intercept: float
    size: int
    max_nonzeros: int
    criterion: str
    score: float
    lower_bound: float | None
    status: str
    loss: float
    names: names.Names
    seconds: float
    nodes: int
    message: str
    trace: tuple[Progress, ...] = field(repr=False)
    _rows: list[dict[str, Any]] = field(repr=False)
    _family: tuple[str, float] = field(repr=False)  # the loss's name, and its background
    _encoding: "Encoding | None" = field(repr=False)

    @property
    def support(self) -> Ints:
        """The indices of the nonzero coefficients, with the kept ones."""
        return np.flatnonzero(self.x)

    @property
    def chosen(self) -> list[Any]:
        """The support by name, or by index if the features have no names."""
        return [j if self.names is None else self.names[j] for j in self.support.tolist()]

    @property
    def gap(self) -> float | None:
        """score − lower_bound, or None without a proved bound."""
        return None if self.lower_bound is None else self.score - self.lower_bound

    @cached_property
    def sizes(self) -> Any:
        """A DataFrame with a row for each size: its best `support` found, `loss`, `score` and whether it is `proved`.

        Cross-validation adds `cv_error`, the score's standard error.
        """
        import pandas as pd

        return pd.DataFrame(self._rows)

    def predict(self, A: Any) -> Floats:
        """The mean response of new rows; for "logistic", the probability of the label that sorts last.

        A DataFrame's columns are matched by name, and only those in the model are needed.
        """
        z, (loss, background) = self._linear(A), self._family
        return losses.named(loss).mean(z, background)

    def _linear(self, A: Any) -> Floats:
        return self._features(A) @ self.x[self.support] + self.intercept

    def _features(self, A: Any) -> Any:
        if self.names is not None and hasattr(A, "columns"):
            from brexbench.data.tables.encoding import Column, Encoding

            encoding = self._encoding or Encoding(tuple(map(Column, self.names)))
            return encoding.apply(A, self.support.tolist()) if self.support.size else np.empty((len(A), 0))
        matrix = checks.matrix(A)
        if matrix.shape[1] != self.x.size:
            raise InputError(f"A: should have the model's {self.x.size} columns, not {matrix.shape[1]}")
        return matrix[:, self.support]

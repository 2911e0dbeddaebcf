"""`Selection`, the result of `select`, and its predictions for new rows.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. *Kept* columns are those that
the user forces into every model. F is the loss, as a function of Ax.
"""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from brexbench.core import checks, losses, names
from brexbench.core.console import printable
from brexbench.core.errors import InputError, choice
from brexbench.core.kernels.jit import AnyMatrix, Floats, Ints
from brexbench.core.result import Progress
from brexbench.io.tables import frames
from brexbench.io.tables.encoding import Encoding
from brexbench.selection import inputs
from brexbench.selection.arrays import TableLike
from brexbench.selection.rows import RowData, index_order_warning, unmasked
from brexbench.selection.summary import Summary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Selection:
    """The result of `select`: the chosen model, and what is proved about it. Printing it gives a summary.

    A feature is a column of A or, in a table with factors, one dummy of a factor.

    Attributes:
        x, intercept: the coefficients, one for each feature, in the units of A.
        size: the number of chosen features, not counting the kept ones. If terms enter as groups, it is the rank
            that they add.
        max_nonzeros: the largest size that was compared, and that the lower bound covers.
        criterion: the name of the criterion.
        score: the criterion's value for this model, recomputed from the data. Lower is better.
        lower_bound: a proved lower bound on every model's score, which may be −∞. It is None if there is no bound, as
            with cross-validation.
        status: "optimal" if the score is within 1e-6 of the bound. Otherwise it says why the search ended: "converged",
            "time_limit", "iteration_limit" or "stopped".
        loss: the data term F plus the ridge term. For least squares, F is half of the residual sum of squares.
        names: the features' names, or None. A text column's dummies are called "column=level".
        seconds: the wall time, without compilation.
        nodes: the number of branch-and-bound nodes that minimising the criterion took.
        notes: remarks on the data and the result, one line each. `message` has them in one string.
        trace: at most 200 points (seconds, j0, lower_bound) of the search's progress, in which `j0` is the score.
        explained: the share of the constant model's deviance that this model explains. For least squares it is R².
        rows: M, the number of rows or the sum of their weights.
        dispersion: for counts, Pearson's χ² of the fit of all columns, divided by its degrees of freedom. Otherwise it
            is None.
        relations: for each linear dependency that was found among the columns, the names of the terms in it.

    Example:
        >>> import pandas as pd
        >>> from brexbench import select
        >>> table = pd.DataFrame({"dose": [1, 2, 3, 4, 5, 6], "age": [30, 50, 40, 40, 50, 30]})
        >>> selection = select(table, [2.1, 3.9, 6.0, 8.0, 10.1, 11.9], criterion="aicc")
        >>> selection.chosen
        ['dose']
        >>> selection.predict(pd.DataFrame({"dose": [10]})).round().tolist()
        [20.0]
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
    _family: tuple[str, float] = field(repr=False)  # the loss's name, and the background rate of the "kl" loss
    _encoding: Encoding | None = field(repr=False)
    # Pickles of earlier releases lack the remaining fields, and get these defaults.
    explained: float | None = None
    rows: float | None = None
    relations: tuple[tuple[Any, ...], ...] = ()
    dispersion: float | None = None
    notes: tuple[str, ...] = field(default=(), repr=False)
    _ranking: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    _feature_terms: tuple[Any, ...] | None = field(default=None, repr=False)
    _means: Floats | None = field(default=None, repr=False)  # the features' means, for missing values or new levels
    _has_offset: bool = field(default=False, repr=False)
    _gaps_are_levels: bool = field(default=False, repr=False)  # whether a missing value is a level of its factor
    _has_coded_factors: bool = field(default=False, repr=False)  # whether a matrix has factors as number codes
    _has_intercept: bool = field(default=True, repr=False)
    _keep: tuple[int, ...] = field(default=(), repr=False)
    _row_count: int | None = field(default=None, repr=False)

    def __str__(self) -> str:
        """Return the summary that the command `brexbench select` prints."""
        notes = [printable(f"note: {line}") for line in self.notes]
        lines = list(Summary(self).lines(offset="that was given" if self._has_offset else ""))
        if notes:
            lines += ["", *notes]
        return "\n".join(lines)

    @property
    def support(self) -> Ints:
        """The indices of the nonzero coefficients, including the kept features."""
        return np.flatnonzero(self.x)

    @property
    def chosen(self) -> list[Any]:
        """The support by name, or by index if the features have no names."""
        return [j if self.names is None else self.names[j] for j in self.support.tolist()]

    @property
    def terms(self) -> list[Any]:
        """The names of the model's terms, including the kept ones. Without whole terms, each feature is a term."""
        return list(self._ranking[0]["terms"]) if self._ranking else self.chosen

    @property
    def feature_terms(self) -> list[Any]:
        """For each feature, the name of its term."""
        return list(self._feature_terms or self.names or range(self.x.size))

    @property
    def encoding(self) -> Encoding | None:
        """How the table's columns became features, or None if they were all plain numbers."""
        return self._encoding

    @property
    def gap(self) -> float | None:
        """The optimality gap, score − lower_bound, or None if there is no proved bound."""
        return None if self.lower_bound is None else self.score - self.lower_bound

    @cached_property
    def sizes(self) -> "pd.DataFrame":
        """A DataFrame with a row for each size: its best `support` found, `loss`, `score` and whether it is `proved`.

        Whole terms add `terms`. Cross-validation adds `cv_error`, the score's standard error.
        """
        import pandas as pd

        return pd.DataFrame(self._rows)

    @cached_property
    def ranking(self) -> "pd.DataFrame":
        """A DataFrame of the top models, best first: `terms`, `size`, `score` and whether its place is `proved`."""
        import pandas as pd

        own = {"terms": self.chosen, "size": self.size, "score": self.score, "proved": self.status == "optimal"}
        return pd.DataFrame(list(self._ranking) or [own])

    def predict(self, A: TableLike, offset: ArrayLike | None = None, unseen: str = "error") -> Floats:
        """Predict the mean response of new rows.

        Args:
            A: the new rows. A DataFrame's columns are matched by name, and only those in the model are needed.
            offset: a number, or one for each row. It is required if the model was fitted with an offset.
            unseen: what to do with a level that the fit did not see: raise an "error", use the "average" of its
                factor's effects over the fitted rows, or predict "nan". With "nan", a row with a missing value is
                predicted as NaN too.

        Returns:
            The mean response of each row. For the logistic loss, that is the probability of the label that sorts last.
        """
        if warning := index_order_warning(RowData(A, None, offset=offset)):
            warnings.warn(warning, stacklevel=2)
        z = self._linear(A, choice("unseen", unseen, ("error", "average", "nan")))
        name, background = self._family
        loss = losses.named(name)
        if offset is not None:
            added = checks.floats("offset", np.full(z.size, offset) if np.ndim(offset) == 0 else offset)
            unexposed = np.isneginf(added) & loss.takes_counts  # their mean count is 0
            z = z + checks.offset(np.where(unexposed, 0.0, added), loss, z.size)
            z[unexposed] -= np.inf
        elif self._has_offset:
            raise InputError("offset: the model was fitted with one, so give the new rows' offsets, or 0")
        return loss.mean(z, background)

    def _linear(self, A: TableLike, unseen: str = "error") -> Floats:
        """Return the linear predictor of new rows, without any offset."""
        return self._features(A, unseen) @ self.x[self.support] + self.intercept

    def _features(self, A: Any, unseen: str) -> AnyMatrix:
        """Return the features of new rows that are in the model's support."""
        A = unmasked(A)
        if self._encoding is not None and self._has_coded_factors and not frames.is_frame(A):
            A = inputs.as_frame(A, [column.name for column in self._encoding.columns])
        if self.names is not None and frames.is_frame(A):
            if not self.support.size:
                return np.empty((len(A), 0))
            encoding = self._encoding or Encoding.of_numbers(self.names)
            if unseen == "average":
                return self._averaged(encoding, A)
            return encoding.apply(A, self.support.tolist(), unseen)
        missing = None
        if unseen == "nan" and not sparse.issparse(A):
            A = checks.floats("A", A)
            missing = np.isnan(A)
            A[missing] = 0.0
        matrix = checks.matrix(A)
        if matrix.shape[1] != self.x.size:
            raise InputError(f"A: should have the model's {self.x.size} columns, not {matrix.shape[1]}")
        return (matrix if missing is None else np.where(missing, np.nan, matrix))[:, self.support]

    def _averaged(self, encoding: Encoding, frame: "pd.DataFrame") -> Floats:
        """Return the support's features, with each dummy of an unseen level set to its mean over the fitted rows."""
        support = self.support.tolist()
        matrix = encoding.apply(frame, support, "nan")
        if not np.isnan(matrix).any():
            return matrix
        owners = encoding.owners
        without_missing_level = [
            j for j in support if not (self._gaps_are_levels and encoding.columns[owners[j]].levels)
        ]
        if without_missing_level:
            encoding.apply(frame, without_missing_level, "zero")  # This raises an error that names any missing value.
        return np.where(np.isnan(matrix), 0.0 if self._means is None else self._means[support], matrix)

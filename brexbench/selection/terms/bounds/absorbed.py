"""The columns of the models that contain one factor, with that factor absorbed as fixed effects.

The indicators of the factor's levels replace its dummies and the intercept. Each level has one *pivot row*, and from
every other column we subtract, level by level, its entry in that row. This changes no span. Unlike demeaning, it makes
the columns exactly 0 in the pivot rows, so the rank of a model is exactly the number of levels plus the rank of its
differenced columns.

This is part of the branch-and-bound over terms, which `select` uses. A *term* is a set of columns that enter a model
together, such as the dummies of a factor. A `Design` is the whole problem after centring and scaling. Its `usable`
columns are those that can change a fit.
"""

from fractions import Fraction

import numpy as np
from scipy import sparse

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import fractions
from brexbench.core.terms import Terms
from brexbench.selection.arrays import Mask
from brexbench.selection.terms.bounds.levels import Levels
from brexbench.selection.terms.bounds.table import ColumnTable


class AbsorbedTable(ColumnTable):
    """The differenced columns, which keep their numbers. A column that is constant within each level is left out.

    Attributes:
        pivot_rows: for each level, its row with the largest of the `priorities`.
    """

    levels: Levels

    def __init__(self, whole: ColumnTable, terms: Terms, levels: Levels, rank_offset: int, priorities: Floats) -> None:
        """The rank analysis of `whole` must be finished, because it may recompute columns."""
        self._whole = whole
        self._terms = terms
        self.pivot_rows = levels.largest_rows(priorities)
        self._pivot_of_row = self.pivot_rows[levels.of_row]
        super().__init__(whole.design, terms, whole.wide[: terms.count], self._varying(levels))
        self.levels = levels
        self.rank_offset = rank_offset
        self.constant = None
        self.means = np.zeros(self.means.size)

    def _varying(self, levels: Levels) -> Mask:
        """Return the mask of the design's columns that vary within some level."""
        design = self._whole.design
        varying = np.zeros(design.n_columns, bool)
        others = np.setdiff1d(np.flatnonzero(design.usable[: design.n_features]), levels.dummies)
        source = design.source[:, others]
        varying[others] = (source != source[self._pivot_of_row]).sum(axis=0) > 0
        for j in self._whole.recomputed():
            varying[j] = self._exact_source(j).largest > 0
        return varying

    def _exact_source(self, j: int) -> fractions.ExactColumn:
        column = self._whole.exact(j)
        at_pivots = column._replace(numerators=column.numerators[self._pivot_of_row])
        return fractions.remainder(column, [at_pivots], [Fraction(1)])

    def _source(self, indices: Ints) -> Floats:
        design = self.design
        values = design.source[:, np.minimum(indices, design.n_features - 1)].T
        values = values.toarray() if sparse.issparse(values) else values
        values = values - values[:, self._pivot_of_row]
        for j in set(self._whole.recomputed()).intersection(indices.tolist()):
            values[indices == j] = self.exact(j).rounded()
        return values / self.scales[indices, None]

    def with_pivots_in(self, rows: Mask) -> ColumnTable:
        if not (rows & ~rows[self._pivot_of_row]).any():
            return self
        return AbsorbedTable(self._whole, self._terms, self.levels, self.rank_offset, self.loss.weights * rows)

    def demeaned(self, values: Floats, weights: Floats) -> Floats:
        return values - self.levels.means(values, weights)[..., self.levels.of_row]

    def coefficients(self, columns: Ints, x: Floats, z: Floats) -> Floats:
        """Recover the coefficients of the dummies and the intercept from the predictions z."""
        design = self.design
        dummies = self.levels.dummies
        full = self.scatter(columns, x)
        effects = z[self.pivot_rows] - x @ self._whole.columns(columns)[:, self.pivot_rows]
        if design.intercept:
            reference = effects[-1 if dummies.size < effects.size else 0]
            effects -= reference
            full[design.n_features] = (reference + design.means[dummies] @ effects[: dummies.size]) / design.constant
        full[dummies] = effects[: dummies.size] * design.scales[dummies]
        return full

"""The columns that the search over terms works with, both in floating point and as exact fractions.

Fits and bounds use floating point, and linear dependencies are verified with fractions. If a column is nearly but not
exactly a combination of others, their exact difference is its *remainder*. The remainder is appended as a new column,
which can replace it in a basis with the same span and a better condition number.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. *Kept* columns are those that
the user forces into every model. A `Design` is the whole problem after centring and scaling, and its `separable` part
holds the penalties and the box. Its `usable` columns are those that can change a fit. A factor with many levels is
*wide*, and is *absorbed* as fixed effects, so that its dummies are never factorised.
"""

import copy
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core.design import Design
from brexbench.core.kernels.jit import AnyMatrix, Floats, Ints
from brexbench.core.numerics import deadline, fractions
from brexbench.core.terms import UNPENALISED, Terms
from brexbench.selection.arrays import Mask
from brexbench.selection.terms.bounds.levels import Levels

# The most columns that are factorised at once. That cannot be interrupted, and takes a fraction of a second.
MAX_COLUMNS = 1200


class TableSettings(NamedTuple):
    """Limits on the time and the memory of operations on the columns."""

    # The multiplications between two checks of the time limit.
    block_work: float = 1e9
    # The most entries of exact columns that are cached. Each takes about 50 bytes.
    max_exact_entries: float = 5e6


SETTINGS = TableSettings()


def stacked(top: Floats, bottom: Floats) -> Floats:
    """Return the triangle R of the QR factorisation of one matrix stacked on another."""
    return np.asarray(np.linalg.qr(np.vstack([top, bottom]), mode="r"))


class ColumnTable:
    """A design's columns, followed by the remainders that have been appended.

    Column j is (exact(j) − means[j])/scales[j], and each entry of `columns` is within three roundings of that.

    Attributes:
        owner, ridge, lower, upper, means, scales: for each column, including the remainders, its term, its ridge
            weight, its box and its standardisation.
        members: the usable columns of each term.
        constant: the intercept's column, or None.
        ridged, boxed: whether any column has a ridge, and whether any has a bound.
        proof_rules_only: whether bounds may use only the rules that the checker of proof files knows.
        proof_is_incomplete: whether that restriction has prevented some bound.
        wide: the mask of the factors that are absorbed as fixed effects, each in a table of its own.
        narrow: the design's columns that belong to no wide factor.
        levels: the levels of the factor that this table absorbs, or None.
        rank_offset: the rank that those levels add to the unpenalised columns.
    """

    levels: Levels | None = None
    rank_offset = 0

    def __init__(self, design: Design, terms: Terms, wide: Mask | None = None, present: Mask | bool = True) -> None:
        """Only the columns in the mask `present` become part of the table."""
        usable = design.usable & present
        self.design = design
        self.loss = design.loss
        self.proof_rules_only = False
        self.proof_is_incomplete = False
        self.n_rows = design.n_rows
        self.n_terms = terms.count
        self.by_rank = terms.by_rank
        self.owner = terms.owner
        self.ridge = design.separable.lambda2
        self.lower = design.separable.lower
        self.upper = design.separable.upper
        self.means = np.append(design.means, 0.0) if design.intercept else design.means
        self.scales = np.append(design.scales, 1 / design.constant) if design.intercept else design.scales
        self.constant = design.n_features if design.intercept else None
        self.members = [columns[usable[columns]] for columns in terms.members()]
        self.wide = np.zeros(terms.count, bool) if wide is None else wide
        self._is_narrow = present & ~np.append(self.wide, False)[terms.owner]
        self.narrow = np.flatnonzero(self._is_narrow)
        self.places = np.cumsum(self._is_narrow) - 1  # each narrow column's index among the narrow ones
        self.ridged = bool(self.ridge.any())
        self.boxed = bool((np.isfinite(self.lower) | np.isfinite(self.upper))[design.usable].any())
        order = np.roll(np.arange(design.n_columns), int(design.intercept))
        self.unpenalised = order[usable[order] & (self.owner[order] == UNPENALISED)]
        self._penalised = np.concatenate([order[:0], *sorted(self.members, key=len)])
        self._computed: dict[int, tuple[fractions.ExactColumn, Floats]] = {}
        self._exact: dict[int, fractions.ExactColumn] = {}
        self._gram: Floats | None = None

    def copy(self, design: Any) -> "ColumnTable":
        """Return a copy with its own list of remainders, for a design that has the same columns."""
        other = copy.copy(self)
        other.design = design
        other._computed = dict(self._computed)
        other._exact = {}
        return other

    def ordered(self, forced: Mask, free: Mask | None = None) -> Ints:
        """List the columns of a node: the intercept, the kept columns, the forced terms and then the free ones.

        Within each of the last two groups, terms with fewer columns come first.
        """
        owners = self.owner[self._penalised]
        return np.concatenate(
            [self.unpenalised, *(self._penalised[mask[owners]] for mask in (forced, free) if mask is not None)]
        )

    def _source(self, indices: Ints) -> Floats:
        design = self.design
        if design.matrix.dense:
            return design.columns(np.minimum(indices, design.n_columns - 1))
        # The design centres a sparse column after scaling it, which can cancel.
        values = design.source[:, np.minimum(indices, design.n_features - 1)].T.toarray()
        values[indices == self.constant] = 1.0
        return (values - self.means[indices, None]) / self.scales[indices, None]

    def _exact_source(self, j: int) -> fractions.ExactColumn:
        values: AnyMatrix = np.ones(self.n_rows) if j == self.constant else self.design.source[:, [j]]
        return fractions.ExactColumn.of(np.ravel(values.toarray() if sparse.issparse(values) else values))

    def columns(self, indices: Ints) -> Floats:
        """Return these columns as the rows of a dense array."""
        values = self._source(indices)
        if self._computed:
            for j in self._computed.keys() & indices.tolist():
                values[indices == j] = self._computed[j][1]
        return values

    def exact(self, j: int) -> fractions.ExactColumn:
        """Return a column as exact fractions, in the user's units."""
        if j in self._computed:
            return self._computed[j][0]
        if j not in self._exact:
            deadline.check()
            if len(self._exact) * self.n_rows > SETTINGS.max_exact_entries:
                self._exact.clear()
            self._exact[j] = self._exact_source(j)
        return self._exact[j]

    def with_pivots_in(self, rows: Mask) -> "ColumnTable":
        """Return a table with the same spans, in which an absorbed factor's pivot rows are among `rows` where possible.

        A dependency that holds on those rows up to fixed effects is then an ordinary one.
        """
        return self

    def demeaned(self, values: Floats, weights: Floats) -> Floats:
        """Subtract from these columns their weighted means within the levels of any absorbed factor."""
        return values

    def scatter(self, columns: Ints, x: Floats) -> Floats:
        """Expand the coefficients x of these columns to a vector with an entry for each column of the design."""
        full = np.zeros(self.design.n_columns)
        known = columns < full.size
        full[columns[known]] = x[known]
        return full

    def coefficients(self, columns: Ints, x: Floats, z: Floats) -> Floats:
        """Return the design's coefficients for the fit that has x on these columns, and the predictions z."""
        return self.scatter(columns, x)

    def recomputed(self) -> list[int]:
        """Return the design's columns that `recompute` has replaced."""
        return [j for j in self._computed if j < self.design.n_columns]

    def recompute(self, j: int, exact: fractions.ExactColumn) -> None:
        """Replace column j by these exact values. No dependency may have used the column yet."""
        ones = fractions.ExactColumn.of(np.ones(self.n_rows))
        centred = fractions.remainder(exact, [ones], [Fraction(self.means[j])])
        self._computed[j] = exact, centred.rounded() / self.scales[j]
        self._gram = None

    def append(self, exact: fractions.ExactColumn, owner: int) -> int:
        """Append a remainder, scaled to entries of at most 1, and return its number."""
        j = self.owner.size
        self.owner = np.append(self.owner, owner)
        self.ridge = np.append(self.ridge, 0.0)
        self.lower = np.append(self.lower, -np.inf)
        self.upper = np.append(self.upper, np.inf)
        self.means = np.append(self.means, 0.0)
        self.scales = np.append(self.scales, exact.size())
        self._computed[j] = exact, exact.rounded() / exact.size()
        return j

    def slices(self, width: int) -> Iterator[slice]:
        """Yield blocks of rows that are quick to factorise with this many columns, and check the time before each."""
        step = max(int(SETTINGS.block_work / (width * width + 1)), width)
        for start in range(0, self.n_rows, step):
            deadline.check()
            yield slice(start, start + step)

    def product(self, values: Floats, weights: Floats) -> Floats:
        """Return the weighted Gram matrix Σ weights_m·a_m·a_mᵀ, summed over the rows m."""
        total = np.zeros((len(values), len(values)))
        for rows in self.slices(len(values)):
            scaled = values[:, rows] * np.sqrt(weights[rows])
            total += scaled @ scaled.T
        return total

    def triangle(self, values: Floats, weights: Floats) -> Floats:
        """Return a square R with RᵀR = `product`, by a QR factorisation, which keeps twice as many digits."""
        R = np.zeros((len(values), len(values)))
        for rows in self.slices(len(values)):
            R = stacked(R, (values[:, rows] * np.sqrt(weights[rows])).T)
        return R

    def may_use(self, indices: Ints) -> bool:
        """Return whether a bound may use these columns. The checker of proof files has no rule for remainders."""
        allowed = not self.proof_rules_only or indices.max(initial=0) < self.design.n_columns
        self.proof_is_incomplete |= not allowed
        return allowed

    def are_narrow(self, indices: Ints) -> bool:
        return indices.max(initial=0) < self.design.n_columns and bool(self._is_narrow[indices].all())

    def has_cached_gram(self, indices: Ints) -> bool:
        """Return whether the Gram matrix of these columns is part of the cached one."""
        return self.narrow.size <= MAX_COLUMNS and self.are_narrow(indices)

    def bordered_gram(self) -> Floats:
        """Return the weighted Gram matrix of the narrow columns and y, which is cached."""
        if self._gram is None:
            values = np.vstack([self.columns(self.narrow), self.loss.y])
            self._gram = self.product(values, self.loss.weights)
        return self._gram

    def gram(self, indices: Ints) -> Floats:
        """Return the weighted Gram matrix of these columns."""
        if self.has_cached_gram(indices):
            places = self.places[indices]
            return self.bordered_gram().take(places, axis=0).take(places, axis=1)
        return self.product(self.columns(indices), self.loss.weights)

    def with_response(self, indices: Ints) -> Floats:
        """Return AᵀWy for columns whose Gram matrix is cached."""
        return self.bordered_gram()[-1].take(self.places[indices])

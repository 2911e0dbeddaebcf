"""The columns that a search works on: in floating point for fits and bounds, and as fractions for relations."""

import copy
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline, fractions
from brexbench.core.terms import UNPENALISED, Terms
from brexbench.selection.terms.bounds.levels import Levels

# The most columns that are factored at once, which then takes a fraction of a second.
MAX_COLUMNS = 1200
# Multiplications between two looks at the clock.
_SLICE = 1e9
# The most entries of exact columns that are kept, at some 50 bytes each.
_EXACT_ENTRIES = 5e6


def stacked(top: Floats, bottom: Floats) -> Floats:
    """The triangle of the QR factorisation of one matrix above another."""
    return np.asarray(np.linalg.qr(np.vstack([top, bottom]), mode="r"))


class ColumnTable:
    """A design's columns, followed by the remainders of relations among them.

    Column j is (exact(j) − means[j])/scales[j], and each entry of `columns` is within three roundings of that.

    Attributes:
        owner, ridge, lower, upper, means, scales: for each column, remainders included.
        members: each term's usable columns.
        constant: the intercept's column, or None.
        ridged, boxed: whether any column has a ridge, or a bound.
        checkable: whether bounds may use only the rules of a proof file. It is `hindered` once that has cost one.
        wide: the mask of the terms that get a table of their own. `narrow` are the design's columns in no such term.
        levels, surplus: the factor that is absorbed, if one is; and what its levels add to the unpenalised rank.
    """

    levels: Levels | None = None
    rank_offset = 0

    def __init__(self, design: Design, terms: Terms, wide: Any = None, present: Any = True) -> None:
        """Only the columns in the mask `present` are part of the table."""
        usable = design.usable & present
        self.design = design
        self.loss = design.loss
        self.proof_rules_only = self.proof_is_incomplete = False
        self.n_rows = design.rows
        self.n_terms = terms.count
        self.by_rank = terms.by_rank
        self.owner = terms.owner
        self.ridge = design.separable.lambda2
        self.lower = design.separable.lower
        self.upper = design.separable.upper
        self.means = np.append(design.means, 0.0) if design.intercept else design.means
        self.scales = np.append(design.scales, 1 / design.constant) if design.intercept else design.scales
        self.constant = design.features if design.intercept else None
        self.members = [columns[usable[columns]] for columns in terms.members()]
        self.wide = np.zeros(terms.count, bool) if wide is None else wide
        self._is_narrow = present & ~np.append(self.wide, False)[terms.owner]
        self.narrow = np.flatnonzero(self._is_narrow)
        self.places = np.cumsum(self._is_narrow) - 1  # of the narrow columns, among themselves
        self.ridged = bool(self.ridge.any())
        self.boxed = bool((np.isfinite(self.lower) | np.isfinite(self.upper))[design.usable].any())
        order = np.roll(np.arange(design.size), int(design.intercept))
        self.unpenalised = order[usable[order] & (self.owner[order] == UNPENALISED)]
        self._penalised = np.concatenate([order[:0], *sorted(self.members, key=len)])
        self._computed: dict[int, tuple[fractions.Column, Floats]] = {}
        self._exact: dict[int, fractions.Column] = {}
        self._gram: Floats | None = None

    def copy(self, design: Any) -> "ColumnTable":
        """One whose remainders are its own, for a design with the same columns."""
        other = copy.copy(self)
        other.design = design
        other._computed = dict(self._computed)
        other._exact = {}
        return other

    def ordered(self, forced: Any, free: Any = None) -> Ints:
        """The unpenalised columns, the intercept first; then those of the terms in each mask, the small terms first."""
        owners = self.owner[self._penalised]
        return np.concatenate(
            [self.unpenalised, *(self._penalised[mask[owners]] for mask in (forced, free) if mask is not None)]
        )

    def _source(self, indices: Ints) -> Floats:
        design = self.design
        if design.matrix.dense:
            return design.columns(np.minimum(indices, design.size - 1))
        # The design centres a sparse column after scaling it, which can cancel.
        values = design.source[:, np.minimum(indices, design.features - 1)].T.toarray()
        values[indices == self.constant] = 1.0
        return (values - self.means[indices, None]) / self.scales[indices, None]

    def _exact_source(self, j: int) -> fractions.Column:
        values: Any = np.ones(self.n_rows) if j == self.constant else self.design.source[:, [j]]
        return fractions.Column.of(np.ravel(values.toarray() if sparse.issparse(values) else values))

    def columns(self, indices: Ints) -> Floats:
        """The chosen columns, as the rows of a dense array."""
        values = self._source(indices)
        for j in self._computed.keys() & indices.tolist() if self._computed else ():
            values[indices == j] = self._computed[j][1]
        return values

    def exact(self, j: int) -> fractions.Column:
        """A column in the user's units."""
        if j in self._computed:
            return self._computed[j][0]
        if j not in self._exact:
            deadline.check()
            if len(self._exact) * self.n_rows > _EXACT_ENTRIES:
                self._exact.clear()
            self._exact[j] = self._exact_source(j)
        return self._exact[j]

    def with_pivots_in(self, rows: Any) -> "ColumnTable":
        """A table of the same spans, in which a relation up to absorbed levels on these rows is a plain one."""
        return self

    def demeaned(self, values: Floats, weights: Floats) -> Floats:
        """What is left of these columns once any absorbed levels have fitted them, with these weights."""
        return values

    def scatter(self, columns: Ints, x: Floats) -> Floats:
        """An entry for each column of the design."""
        full = np.zeros(self.design.size)
        known = columns < full.size
        full[columns[known]] = x[known]
        return full

    def coefficients(self, columns: Ints, x: Floats, z: Floats) -> Floats:
        """The design's own point with the predictions z, which has x on these columns."""
        return self.scatter(columns, x)

    def recomputed(self) -> list[int]:
        return [j for j in self._computed if j < self.design.size]

    def recompute(self, j: int, exact: fractions.Column) -> None:
        """Put this in the place of a column that no relation has used yet."""
        ones = fractions.Column.of(np.ones(self.n_rows))
        centred = fractions.remainder(exact, [ones], [Fraction(self.means[j])])
        self._computed[j] = exact, centred.rounded() / self.scales[j]
        self._gram = None

    def append(self, exact: fractions.Column, owner: int) -> int:
        """Add a remainder, scaled to entries of at most 1, and return its number."""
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
        """The rows in parts that are quick to factor at this width, with a look at the clock before each."""
        step = max(int(_SLICE / (width * width + 1)), width)
        for start in range(0, self.n_rows, step):
            deadline.check()
            yield slice(start, start + step)

    def product(self, values: Floats, weights: Floats) -> Floats:
        """Σ weights_m·a_m·a_mᵀ over the rows m."""
        total = np.zeros((len(values), len(values)))
        for rows in self.slices(len(values)):
            scaled = values[:, rows] * np.sqrt(weights[rows])
            total += scaled @ scaled.T
        return total

    def triangle(self, values: Floats, weights: Floats) -> Floats:
        """A square R with RᵀR = `product`, by orthogonal steps, which keep twice the digits."""
        R = np.zeros((len(values), len(values)))
        for rows in self.slices(len(values)):
            R = stacked(R, (values[:, rows] * np.sqrt(weights[rows])).T)
        return R

    def may_use(self, indices: Ints) -> bool:
        """A proof file has no rule for remainders."""
        allowed = not self.proof_rules_only or indices.max(initial=0) < self.design.size
        self.proof_is_incomplete |= not allowed
        return allowed

    def are_narrow(self, indices: Ints) -> bool:
        return indices.max(initial=0) < self.design.size and bool(self._is_narrow[indices].all())

    def has_cached_gram(self, indices: Ints) -> bool:
        """Whether these are all narrow columns, whose Gram matrix is small enough to keep."""
        return self.narrow.size <= MAX_COLUMNS and self.are_narrow(indices)

    def bordered_gram(self) -> Floats:
        """The Gram matrix of the narrow columns and y, with the rows' weights."""
        if self._gram is None:
            values = np.vstack([self.columns(self.narrow), self.loss.y])
            self._gram = self.product(values, self.loss.weights)
        return self._gram

    def gram(self, indices: Ints) -> Floats:
        if self.has_cached_gram(indices):
            places = self.places[indices]
            return self.bordered_gram().take(places, axis=0).take(places, axis=1)
        return self.product(self.columns(indices), self.loss.weights)

    def with_response(self, indices: Ints) -> Floats:
        """AᵀWy for columns that are `is_small`."""
        return self.bordered_gram()[-1].take(self.places[indices])

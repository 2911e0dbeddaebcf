"""The columns that a search works on: in floating point for fits and bounds, and as fractions for relations."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from brexbench.kernels.jit import Floats, Ints
from brexbench.model.design import Design
from brexbench.model.terms import UNPENALISED, Terms
from brexbench.numerics import deadline, fractions

# The most columns that are factored at once, which then takes a fraction of a second.
MOST_COLUMNS = 1200
# Multiplications between two looks at the clock.
_SLICE = 1e9
# The most entries of exact columns that are kept, at some 50 bytes each.
_EXACT_ENTRIES = 5e6


def stacked(top: Floats, bottom: Floats) -> Floats:
    """The triangle of the QR factorisation of one matrix above another."""
    return np.asarray(np.linalg.qr(np.vstack([top, bottom]), mode="r"))


class Table:
    """A design's columns, followed by the remainders of relations among them.

    Column j is (exact(j) − means[j])/scales[j], and each entry of `columns` is within three roundings of that.

    Attributes:
        owner, ridge, lower, upper, means, scales: for each column, remainders included.
        members: each term's usable columns.
        constant: the intercept's column, or None.
        ridged, boxed: whether any column has a ridge, or a bound.
        checkable: whether bounds may use only the rules of a proof file.
    """

    def __init__(self, design: Design, terms: Terms) -> None:
        self.design = design
        self.loss = design.loss
        self.checkable = False
        self.rows = design.rows
        self.count = terms.count
        self.by_rank = terms.by_rank
        self.owner = terms.owner
        self.ridge = design.separable.lambda2
        self.lower = design.separable.lower
        self.upper = design.separable.upper
        self.means = np.append(design.means, 0.0) if design.intercept else design.means
        self.scales = np.append(design.scales, 1 / design.constant) if design.intercept else design.scales
        self.constant = design.features if design.intercept else None
        self.members = [columns[design.usable[columns]] for columns in terms.members()]
        self.ridged = bool(self.ridge.any())
        self.boxed = bool((np.isfinite(self.lower) | np.isfinite(self.upper))[design.usable].any())
        usable = np.roll(np.arange(design.size), int(design.intercept))
        usable = usable[design.usable[usable]]
        self.unpenalised = usable[self.owner[usable] == UNPENALISED]
        self._paid = np.concatenate([usable[:0], *sorted(self.members, key=len)])
        self._made: dict[int, tuple[fractions.Column, Floats]] = {}
        self._exact: dict[int, fractions.Column] = {}
        self._gram: Floats | None = None

    def ordered(self, forced: Any, free: Any = None) -> Ints:
        """The unpenalised columns, the intercept first; then those of the terms in each mask, the small terms first."""
        owners = self.owner[self._paid]
        return np.concatenate(
            [self.unpenalised, *(self._paid[mask[owners]] for mask in (forced, free) if mask is not None)]
        )

    def columns(self, indices: Ints) -> Floats:
        """The chosen columns, as the rows of a dense array."""
        design = self.design
        if design.matrix.dense:
            values = design.columns(np.minimum(indices, design.size - 1))
        else:  # the design centres a sparse column after scaling it, which can cancel
            values = design.source[:, np.minimum(indices, design.features - 1)].T.toarray()
            values[indices == self.constant] = 1.0
            values = (values - self.means[indices, None]) / self.scales[indices, None]
        for j in self._made.keys() & indices.tolist() if self._made else ():
            values[indices == j] = self._made[j][1]
        return values

    def exact(self, j: int) -> fractions.Column:
        """A column in the user's units."""
        if j in self._made:
            return self._made[j][0]
        if j not in self._exact:
            deadline.check()
            if len(self._exact) * self.rows > _EXACT_ENTRIES:
                self._exact.clear()
            values: Any = np.ones(self.rows) if j == self.constant else self.design.source[:, [j]]
            self._exact[j] = fractions.Column.of(np.ravel(values.toarray() if sparse.issparse(values) else values))
        return self._exact[j]

    def recompute(self, j: int, exact: fractions.Column) -> None:
        """Put this in the place of a column that no relation has used yet."""
        ones = fractions.Column.of(np.ones(self.rows))
        centred = fractions.remainder(exact, [ones], [Fraction(self.means[j])])
        self._made[j] = exact, centred.rounded() / self.scales[j]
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
        self._made[j] = exact, exact.rounded() / exact.size()
        return j

    def slices(self, width: int) -> Iterator[slice]:
        """The rows in parts that are quick to factor at this width, with a look at the clock before each."""
        step = max(int(_SLICE / (width * width + 1)), width)
        for start in range(0, self.rows, step):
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
        return not self.checkable or indices.max(initial=0) < self.design.size

    def is_small(self, indices: Ints) -> bool:
        """Whether these are all columns of the design, whose Gram matrix is small enough to keep."""
        return self.design.size <= MOST_COLUMNS and indices.max(initial=0) < self.design.size

    def bordered(self) -> Floats:
        """The Gram matrix of the design's columns and y, with the rows' weights."""
        if self._gram is None:
            values = np.vstack([self.columns(np.arange(self.design.size)), self.loss.y])
            self._gram = self.product(values, self.loss.weights)
        return self._gram

    def gram(self, indices: Ints) -> Floats:
        if self.is_small(indices):
            return self.bordered().take(indices, axis=0).take(indices, axis=1)
        return self.product(self.columns(indices), self.loss.weights)

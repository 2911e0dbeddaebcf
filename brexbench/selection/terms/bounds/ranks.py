"""Lower and upper bounds on the rank of every model in a node of the tree over terms.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. *Kept* columns are those that
the user forces into every model.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Ints
from brexbench.core.terms import UNPENALISED
from brexbench.selection.arrays import Mask
from brexbench.selection.terms.bounds import independence
from brexbench.selection.terms.bounds.bases import Bases, Basis

# A bound on the least singular value of all columns holds for any subset too. It is reused if it is at least this.
_MIN_REUSED_SIGMA = 1e-3


class Ranks(NamedTuple):
    """Bounds on the rank of a node's models: at least `forced` + Σ `added` over a model's free terms, and at most
    `largest`.

    Attributes:
        basis, sigma: the independent columns that were counted, and a lower bound on their least singular value, which
            proves them independent.
        spanned: whether the free terms lie in the span of the forced ones, which makes the node a leaf.
    """

    basis: Basis
    sigma: float
    forced: int
    added: Ints
    largest: int
    spanned: bool


class RankCounter:
    """Bounds the ranks in the nodes that work with one table of columns."""

    def __init__(self, bases: Bases) -> None:
        self._bases = bases
        self._table = bases.table
        self._in_root = np.isin(np.arange(self._table.design.n_columns), bases.root.columns)
        self._root_sigma: float | None = None

    def of(self, forced: Mask, free: Mask) -> Ranks:
        """Bound the ranks of the node with these forced and free terms.

        The forced terms come first in the basis, so that their whole rank is counted.
        """
        table = self._table
        bases = self._bases
        order = table.ordered(forced, free)
        if bases.counts_columns:
            owners = table.owner[order[table.unpenalised.size :]]
            added = np.bincount(owners, minlength=table.n_terms) * free
            return Ranks(Basis(order), 0.0, owners.size - int(added.sum()), added, owners.size, not added.any())
        basis = bases.of(order)
        sigma = self._sigma(basis) if basis.complete or basis.columns.size else 0.0
        counts_all = sigma > 0
        if not counts_all:
            basis = bases.of(table.ordered(forced))._replace(complete=False)
            sigma = self._sigma(basis)
        if not sigma > 0:
            basis = Basis(order[:0], complete=False)
        unpenalised = table.unpenalised.size - sum(
            table.owner[dependency.column] == UNPENALISED and remainder is None
            for dependency, remainder in basis.eliminations
        )
        owners = table.owner[basis.columns]
        added = np.bincount(owners[owners != UNPENALISED], minlength=table.n_terms) * free
        least = int(basis.columns.size - added.sum() - unpenalised)
        largest = (
            int(np.count_nonzero(owners != UNPENALISED)) if basis.complete else order.size - table.unpenalised.size
        )
        largest = min(largest, table.n_rows - int(np.count_nonzero(owners == UNPENALISED)))
        if table.levels:  # The kept columns count here, because their rank was subtracted from the offset.
            least = table.rank_offset + int(basis.columns.size - added.sum())
            spanning = basis.columns if basis.complete else order
            largest = table.rank_offset + min(spanning.size, table.n_rows - table.levels.count)
        spanned = not free.any() or (counts_all and not added.any())
        return Ranks(basis, sigma, max(least, 0), added if least >= 0 else np.zeros_like(added), largest, spanned)

    def _sigma(self, basis: Basis) -> float:
        """Return a proved lower bound on the least singular value of the basis, or 0."""
        table = self._table
        columns = basis.columns
        if not table.may_use(columns):
            return 0.0
        if self._root_sigma is None:
            self._root_sigma = self._proved(self._bases.root.columns)
        if self._root_sigma > _MIN_REUSED_SIGMA and table.has_cached_gram(columns) and self._in_root[columns].all():
            return self._root_sigma
        return self._proved(columns)

    def _proved(self, columns: Ints) -> float:
        table = self._table
        H = table.gram(columns)
        ridge = np.zeros(columns.size)
        return independence.least_singular(table, H, lambda: table.columns(columns), table.loss.weights, ridge)

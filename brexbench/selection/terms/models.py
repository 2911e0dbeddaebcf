"""Fit a model that is given as a set of terms, and choose one representative among the models of equal span.

Sets of terms whose columns span the same space count as one model. Its representative is the set with the fewest terms.

This is part of the branch-and-bound over terms, which `select` uses. A *term* is a set of columns that enter a model
together, such as the dummies of a factor. A `Design` is the whole problem after centring and scaling. Its `usable`
columns are those that can change a fit. The *table* is a `ColumnTable`, which holds the centred and scaled columns, and
the term that is the `owner` of each. A factor with many levels is *wide*, and is *absorbed* as fixed effects, so that
its dummies are never factorised.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.terms import UNPENALISED
from brexbench.selection.arrays import Mask
from brexbench.selection.terms import fits
from brexbench.selection.terms.bounds.bases import Bases, Basis
from brexbench.selection.terms.bounds.table import MAX_COLUMNS
from brexbench.solvers.search.outcome import Model

# Losses that agree to this share count as equal.
LOSS_TOLERANCE = 1e-10


class ModelSettings(NamedTuple):
    """Tuning settings for finding the representative of a span."""

    # A column is tested for lying in a span if its cosine with a vector orthogonal to the span is below this.
    max_cosine: float = 1e-7
    # At most this many sets of terms are tried in order of size. After that, terms are dropped greedily.
    max_sets: int = 300
    # Ties are broken by numbers rounded to this many digits, so that the order of a summation does not decide.
    tie_digits: int = 8


SETTINGS = ModelSettings()


class Models:
    """Fits the models of one problem. A set of terms is given as a mask.

    Attributes:
        absorbing: for each factor that is absorbed as fixed effects, the widest first, the bases of its own table.
    """

    def __init__(self, bases: Bases) -> None:
        self.bases = bases
        self.table = bases.table
        self.absorbing: dict[int, Bases] = {}
        self._tie_breaks: dict[int, tuple[float, ...]] = {}

    def mask(self, terms: Iterable[int]) -> Mask:
        mask = np.zeros(self.table.n_terms, bool)
        mask[list(terms)] = True
        return mask

    def bases_for(self, mask: Mask) -> Bases:
        """Return the bases of the table that serves models with these terms: one that absorbs a factor, if they have
        it.
        """
        return next((bases for g, bases in self.absorbing.items() if mask[g]), self.bases)

    def rank(self, mask: Mask) -> int:
        """Return the size of the model with these terms, which is the rank that they add to the unpenalised columns."""
        bases = self.bases_for(mask)
        table = bases.table
        order = table.ordered(mask)
        basis = Basis(order) if bases.counts_columns else bases.of(order)
        columns = basis.columns if basis.columns.size else order
        if table.levels:
            return table.rank_offset + columns.size
        return int(np.count_nonzero(table.owner[columns] != UNPENALISED))

    def needed(self, mask: Mask) -> Ints:
        """Return the terms' columns without the dependent ones.

        A column with a ridge or a box always stays, since it can lower the loss.
        """
        bases = self.bases_for(mask)
        table = bases.table
        order = table.ordered(mask)
        plain = (table.ridge[order] == 0) & (table.lower[order] == -np.inf) & (table.upper[order] == np.inf)
        return order[~plain | np.isin(order, bases.of(order[plain]).columns)]

    def fit(self, mask: Mask, start: Floats | None = None) -> Model:
        """Fit the model with these terms. If it has too many columns to be fitted, its loss is infinite."""
        table = self.bases_for(mask).table
        terms = tuple(np.flatnonzero(mask).tolist())
        if table.ordered(mask).size > MAX_COLUMNS:
            return Model(np.zeros(table.design.n_columns), np.inf, self.rank(mask), terms)
        at = fits.fit(table, self.needed(mask), start)
        return Model(table.coefficients(at.columns, at.x, at.z), at.loss, self.rank(mask), terms)

    def used(self, model: Model) -> Model:
        """Return the model without the terms whose coefficients a box holds at 0."""
        if not self.table.boxed or model.loss == np.inf:
            return model
        terms = tuple(g for g in model.terms if model.x[self.table.members[g]].any())
        return model if terms == model.terms else model._replace(terms=terms, size=self.rank(self.mask(terms)))

    def representative(self, model: Model) -> Model:
        """Return the best fit in the model's span that has the fewest terms. Equal spans give the same terms."""
        closure = self._closure(model)
        if not self._is_redundant(closure):
            return model
        terms = sorted(np.flatnonzero(closure).tolist(), key=self.tie_break)
        plain = not (self.table.ridged or self.table.boxed)
        loss = model.loss if plain else self.fit(closure, model.x).loss

        def is_equivalent(chosen: list[int]) -> bool:
            mask = self.mask(chosen)
            return self.rank(mask) == model.size and (
                plain or self.fit(mask, model.x).loss <= loss * (1 + LOSS_TOLERANCE)
            )

        optional = [g for g in terms if is_equivalent([h for h in terms if h != g])]
        essential = [g for g in terms if g not in optional]
        sets = itertools.chain.from_iterable(itertools.combinations(optional, n) for n in range(len(optional) + 1))
        for extra in itertools.islice(sets, SETTINGS.max_sets):
            if is_equivalent([*essential, *extra]):
                terms = [*essential, *extra]
                break
        else:
            for g in reversed(optional):
                others = [h for h in terms if h != g]
                terms = others if is_equivalent(others) else terms
        return model if tuple(sorted(terms)) == model.terms else self.used(self.fit(self.mask(terms), model.x))

    def _is_redundant(self, mask: Mask) -> bool:
        """Return whether these terms have more columns than their rank, or one of them has no usable column."""
        widths = [self.table.members[g].size for g in np.flatnonzero(mask)]
        return 0 in widths or sum(widths) > self.rank(mask)

    def _closure(self, model: Model) -> Mask:
        """Return the mask of all terms that lie in the model's span."""
        mask = self.mask(model.terms)
        bases = self.bases_for(mask)
        table = bases.table
        basis = bases.of(table.ordered(mask))
        independent = bases.root.complete and not bases.root.eliminations and not self.absorbing
        dimension = basis.columns.size + (table.levels.count if table.levels else 0)
        if independent or bases.counts_columns or not basis.complete or dimension >= table.n_rows:
            return mask
        weights = table.loss.weights
        values = table.demeaned(table.columns(basis.columns), weights)
        probe = np.cos(np.arange(1.0, table.n_rows + 1) ** 2)
        if table.levels:
            probe = table.demeaned(probe / np.sqrt(weights), weights) * np.sqrt(weights)
        if basis.columns.size:
            Q = np.linalg.qr((values * np.sqrt(weights)).T)[0]
            probe -= Q @ (probe @ Q)
        probe *= np.sqrt(weights)
        inside = (
            np.abs(table.design.correlations(probe)) <= SETTINGS.max_cosine * np.linalg.norm(probe) * table.design.norms
        )
        closure = mask.copy()
        for g in np.setdiff1d(table.owner[np.flatnonzero(inside & table.design.usable)], [UNPENALISED, *model.terms]):
            if inside[self.table.members[g]].all():
                closure[g] = self.rank(self.mask([*model.terms, g])) == model.size
        return closure

    def tie_break(self, g: int) -> tuple[float, ...]:
        """Return the key that breaks ties between terms: the loss of term g alone, its width, and its variance."""
        if g not in self._tie_breaks:
            table = self.table
            columns = self.table.members[g]
            magnitude = float(table.scales[columns[0]] * table.design.norms[columns[0]]) if columns.size == 1 else 0.0
            numbers = self.fit(self.mask([g])).loss, columns.size, -magnitude
            self._tie_breaks[g] = tuple(float(f"{number:.{SETTINGS.tie_digits}e}") for number in numbers)
        return self._tie_breaks[g]

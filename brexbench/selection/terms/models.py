"""A model is a span. This fits one, and finds the fewest terms that stand for it."""

import itertools
from typing import Any

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.terms import UNPENALISED
from brexbench.selection.terms import fits
from brexbench.selection.terms.bounds.bases import Bases, Basis
from brexbench.selection.terms.bounds.table import MAX_COLUMNS
from brexbench.solvers.search.outcome import Model

# A column may be in a span if its cosine with a vector that is orthogonal to the span is below this.
_ORTHOGONAL = 1e-7
# After this many sets of terms, the fewest are sought by dropping one at a time.
_MOST_SETS = 300
# Losses that agree to this share are the same.
LOSS_TOLERANCE = 1e-10
# Terms are compared by this many digits, so that the order of a sum does not decide.
_DIGITS = 8


class Models:
    """Fits models of a table. A set of terms is a mask.

    Attributes:
        absorbing: for each wide term, the widest first, the bases of the table that absorbs it.
    """

    def __init__(self, bases: Bases) -> None:
        self.bases = bases
        self.table = bases.table
        self.absorbing: dict[int, Bases] = {}
        self._tie_breaks: dict[int, tuple[float, ...]] = {}

    def mask(self, terms: Any) -> Any:
        mask = np.zeros(self.table.n_terms, bool)
        mask[list(terms)] = True
        return mask

    def bases_for(self, mask: Any) -> Bases:
        """Those of the table for models that hold these terms."""
        return next((bases for g, bases in self.absorbing.items() if mask[g]), self.bases)

    def rank(self, mask: Any) -> int:
        bases = self.bases_for(mask)
        table = bases.table
        order = table.ordered(mask)
        basis = Basis(order) if bases.counts_columns else bases.of(order)
        columns = basis.columns if basis.columns.size else order
        if table.levels:
            return table.rank_offset + columns.size
        return int(np.count_nonzero(table.owner[columns] != UNPENALISED))

    def needed(self, mask: Any) -> Ints:
        """Their columns without the dependent ones. Those with a ridge or a box stay, as they can lower the loss."""
        bases = self.bases_for(mask)
        table = bases.table
        order = table.ordered(mask)
        plain = (table.ridge[order] == 0) & (table.lower[order] == -np.inf) & (table.upper[order] == np.inf)
        return order[~plain | np.isin(order, bases.of(order[plain]).columns)]

    def fit(self, mask: Any, start: Floats | None = None) -> Model:
        """A model of too many columns to fit has an infinite loss."""
        table = self.bases_for(mask).table
        terms = tuple(np.flatnonzero(mask).tolist())
        if table.ordered(mask).size > MAX_COLUMNS:
            return Model(np.zeros(table.design.size), np.inf, self.rank(mask), terms)
        at = fits.fit(table, self.needed(mask), start)
        return Model(table.coefficients(at.columns, at.x, at.z), at.loss, self.rank(mask), terms)

    def used(self, model: Model) -> Model:
        """The model without the terms that a box holds at 0."""
        if not self.table.boxed or model.loss == np.inf:
            return model
        terms = tuple(g for g in model.terms if model.x[self.table.members[g]].any())
        return model if terms == model.terms else model._replace(terms=terms, size=self.rank(self.mask(terms)))

    def representative(self, model: Model) -> Model:
        """The best fit in the model's span, with the fewest terms. The same span always gives the same terms."""
        closure = self._closure(model)
        terms = sorted(np.flatnonzero(closure).tolist(), key=self.tie_break) if self._is_redundant(closure) else []
        if not terms:
            return model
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
        for extra in itertools.islice(sets, _MOST_SETS):
            if is_equivalent([*essential, *extra]):
                terms = [*essential, *extra]
                break
        else:
            for g in reversed(optional):
                others = [h for h in terms if h != g]
                terms = others if is_equivalent(others) else terms
        return model if tuple(sorted(terms)) == model.terms else self.used(self.fit(self.mask(terms), model.x))

    def _is_redundant(self, mask: Any) -> bool:
        widths = [self.table.members[g].size for g in np.flatnonzero(mask)]
        return 0 in widths or sum(widths) > self.rank(mask)

    def _closure(self, model: Model) -> Any:
        """All terms that lie in the model's span."""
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
        inside = np.abs(table.design.correlations(probe)) <= _ORTHOGONAL * np.linalg.norm(probe) * table.design.norms
        closure = mask.copy()
        for g in np.setdiff1d(table.owner[np.flatnonzero(inside & table.design.usable)], [UNPENALISED, *model.terms]):
            if inside[self.table.members[g]].all():
                closure[g] = self.rank(self.mask([*model.terms, g])) == model.size
        return closure

    def tie_break(self, g: int) -> tuple[float, ...]:
        """What breaks ties among terms, whatever their order: the loss of the term alone, its width, its variance."""
        if g not in self._tie_breaks:
            table = self.table
            columns = self.table.members[g]
            magnitude = float(table.scales[columns[0]] * table.design.norms[columns[0]]) if columns.size == 1 else 0.0
            numbers = self.fit(self.mask([g])).loss, columns.size, -magnitude
            self._tie_breaks[g] = tuple(float(f"{number:.{_DIGITS}e}") for number in numbers)
        return self._tie_breaks[g]

"""Which factors are so wide that their levels are absorbed, and never factored as columns."""

import numpy as np

from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Ints
from brexbench.core.numerics import deadline
from brexbench.core.terms import Terms
from brexbench.selection.terms.bounds.absorbed import AbsorbedTable
from brexbench.selection.terms.bounds.bases import Bases
from brexbench.selection.terms.bounds.levels import Levels
from brexbench.selection.terms.bounds.ranks import RankCounter
from brexbench.selection.terms.bounds.table import MAX_COLUMNS
from brexbench.selection.terms.models import Models

# Up to this many dummies, a factor is as quick to search as any other term.
FEWEST_DUMMIES = 200
# Each wide factor doubles the roots of the tree.
_MOST_FACTORS = 4


@memoised
def _levels(design: Design, columns: tuple[int, ...]) -> Levels | None:
    return Levels.of(design, np.array(columns))


def _absorbable(design: Design, columns: Ints) -> Levels | None:
    """A ridge or a box would tie the levels to the intercept and the other columns."""
    _, ridge, lower, upper = design.separable
    if columns.size <= FEWEST_DUMMIES or ridge.any() or np.isfinite([lower[columns], upper[columns]]).any():
        return None
    return _levels(design, tuple(columns.tolist()))


def kept_factor(design: Design, terms: Terms) -> Levels | None:
    """A factor that is in every model, if the table has no room for its dummies and they are most of it."""
    columns = terms.widest_kept[design.usable[terms.widest_kept]]
    is_needed = MAX_COLUMNS < np.count_nonzero(design.usable) < 2 * columns.size
    return _absorbable(design, columns) if is_needed else None


def factors(design: Design, terms: Terms) -> dict[int, Levels]:
    """By term, the widest first: one that has most of the columns, and as many as make room for the rest."""
    found: dict[int, Levels] = {}
    if terms.single or kept_factor(design, terms):
        return found
    members = [columns[design.usable[columns]] for columns in terms.members()]
    n_remaining = np.count_nonzero(design.usable)
    for g in sorted(range(terms.count), key=lambda g: -members[g].size):
        columns = members[g]
        is_needed = n_remaining > MAX_COLUMNS or (not found and 2 * columns.size > n_remaining)
        if not is_needed or columns.size <= FEWEST_DUMMIES or len(found) == _MOST_FACTORS:
            break
        if levels := _absorbable(design, columns):
            found[g] = levels
            n_remaining -= columns.size
    return found


def absorb(models: Models, terms: Terms, wide_factors: dict[int, Levels]) -> None:
    """Give each wide factor its table, if the rank of the unpenalised columns can be proved."""
    if not wide_factors:
        return
    no_term = models.mask(())
    kept = RankCounter(models.bases).of(no_term, no_term).basis
    for g, levels in wide_factors.items() if kept.complete else ():
        deadline.check()
        rank_offset = levels.count - kept.columns.size
        models.absorbing[g] = Bases(AbsorbedTable(models.table, terms, levels, rank_offset, models.table.loss.weights))


def as_term(terms: Terms, kept: Levels) -> Terms:
    """With a kept factor as one more term, the last, so that a survey can set it apart."""
    owner = terms.owner.copy()
    owner[kept.dummies] = terms.count
    return Terms(owner, terms.by_rank)


def absorb_kept(whole: Bases, terms: Terms, kept: Levels) -> Bases | None:
    """The bases of the one table that all models have. None if the rank of the other kept columns cannot be proved."""
    table = AbsorbedTable(whole.table, terms, kept, 0, whole.table.loss.weights)
    no_term = np.zeros(terms.count, bool)
    basis = RankCounter(Bases(table)).of(no_term, no_term).basis
    table.rank_offset = -basis.columns.size  # the levels are kept too, and add nothing
    return Bases(table) if basis.complete else None

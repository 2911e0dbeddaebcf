"""Decide which factors are absorbed as fixed effects, and set up their tables.

To absorb a factor is to eliminate its dummies by working within each of its levels, as in the within estimator for
panel data. The dummies are then never part of a matrix factorisation. A factor that is treated in this way is called
*wide*.
"""

from typing import NamedTuple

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


class AbsorptionSettings(NamedTuple):
    """Which factors are absorbed."""

    # A factor with up to this many dummies is searched like any other term.
    max_plain_dummies: int = 200
    # At most this many factors are absorbed, since each doubles the number of roots of the tree.
    max_factors: int = 4


SETTINGS = AbsorptionSettings()


@memoised
def _levels(design: Design, columns: tuple[int, ...]) -> Levels | None:
    return Levels.of(design, np.array(columns))


def _absorbable(design: Design, columns: Ints) -> Levels | None:
    """Return the levels of these columns, if they are the dummies of a factor that can be absorbed.

    It cannot be with a ridge or a box, which would couple its effects to the intercept and the other columns.
    """
    _, ridge, lower, upper = design.separable
    if columns.size <= SETTINGS.max_plain_dummies or ridge.any() or np.isfinite([lower[columns], upper[columns]]).any():
        return None
    return _levels(design, tuple(columns.tolist()))


def kept_factor(design: Design, terms: Terms) -> Levels | None:
    """Return the factor that is in every model, if it has most of the columns and they are too many to factorise."""
    columns = terms.widest_kept[design.usable[terms.widest_kept]]
    is_needed = MAX_COLUMNS < np.count_nonzero(design.usable) < 2 * columns.size
    return _absorbable(design, columns) if is_needed else None


def factors(design: Design, terms: Terms) -> dict[int, Levels]:
    """Return the levels of each term that is to be absorbed, the widest first.

    A factor is absorbed if it has most of the columns, or if the columns are otherwise too many to factorise.
    """
    found: dict[int, Levels] = {}
    if terms.single or kept_factor(design, terms):
        return found
    members = [columns[design.usable[columns]] for columns in terms.members()]
    n_remaining = np.count_nonzero(design.usable)
    for g in sorted(range(terms.count), key=lambda g: -members[g].size):
        columns = members[g]
        is_needed = n_remaining > MAX_COLUMNS or (not found and 2 * columns.size > n_remaining)
        if not is_needed or columns.size <= SETTINGS.max_plain_dummies or len(found) == SETTINGS.max_factors:
            break
        if levels := _absorbable(design, columns):
            found[g] = levels
            n_remaining -= columns.size
    return found


def absorb(models: Models, terms: Terms, wide_factors: dict[int, Levels]) -> None:
    """Give each wide factor a table that absorbs it, provided that the rank of the unpenalised columns is proved."""
    if not wide_factors:
        return
    no_term = models.mask(())
    kept = RankCounter(models.bases).of(no_term, no_term).basis
    if not kept.complete:
        return
    for g, levels in wide_factors.items():
        deadline.check()
        rank_offset = levels.count - kept.columns.size
        models.absorbing[g] = Bases(AbsorbedTable(models.table, terms, levels, rank_offset, models.table.loss.weights))


def as_term(terms: Terms, kept: Levels) -> Terms:
    """Return the terms with a kept factor as one more, the last, so that the rank analysis can leave it out."""
    owner = terms.owner.copy()
    owner[kept.dummies] = terms.count
    return Terms(owner, terms.by_rank)


def absorb_kept(whole: Bases, terms: Terms, kept: Levels) -> Bases | None:
    """Return the bases of the table that absorbs a kept factor, which serves for all models.

    The result is None if the rank of the other kept columns cannot be proved.
    """
    table = AbsorbedTable(whole.table, terms, kept, 0, whole.table.loss.weights)
    no_term = np.zeros(terms.count, bool)
    basis = RankCounter(Bases(table)).of(no_term, no_term).basis
    table.rank_offset = -basis.columns.size  # The levels are kept too, so they add nothing to the size.
    return Bases(table) if basis.complete else None

"""Which factors are so wide that their levels are absorbed, and never factored as columns."""

import numpy as np

from brexbench.model.design import Design, memoised
from brexbench.model.terms import Terms
from brexbench.numerics import deadline
from brexbench.search.terms.bounds.absorbed import AbsorbedTable
from brexbench.search.terms.bounds.bases import Bases
from brexbench.search.terms.bounds.levels import Levels
from brexbench.search.terms.bounds.ranks import Counter
from brexbench.search.terms.bounds.table import MOST_COLUMNS
from brexbench.search.terms.models import Models

# Up to this many dummies, a factor is as quick to search as any other term.
FEWEST_DUMMIES = 200
# Each wide factor doubles the roots of the tree.
_MOST_FACTORS = 4


@memoised
def _levels(design: Design, columns: tuple[int, ...]) -> Levels | None:
    return Levels.of(design, np.array(columns))


def factors(design: Design, terms: Terms) -> dict[int, Levels]:
    """By term, the widest first: one that has most of the columns, and as many as it takes to make room for the rest.

    A ridge or a box would tie the levels to the intercept and the other columns.
    """
    found: dict[int, Levels] = {}
    _, ridge, lower, upper = design.separable
    if terms.single or ridge.any():
        return found
    members = [columns[design.usable[columns]] for columns in terms.members()]
    left = np.count_nonzero(design.usable)
    for g in sorted(range(terms.count), key=lambda g: -members[g].size):
        columns = members[g]
        is_needed = left > MOST_COLUMNS or (not found and 2 * columns.size > left)
        if not is_needed or columns.size <= FEWEST_DUMMIES or len(found) == _MOST_FACTORS:
            break
        levels = _levels(design, tuple(columns.tolist()))
        if levels and np.isinf([lower[columns], upper[columns]]).all():
            found[g] = levels
            left -= columns.size
    return found


def absorb(models: Models, terms: Terms, wide: dict[int, Levels]) -> None:
    """Give each wide factor its table, if the rank of the unpenalised columns can be proved."""
    if not wide:
        return
    no_term = models.mask(())
    kept = Counter(models.bases).of(no_term, no_term).basis
    for g, levels in wide.items() if kept.complete else ():
        deadline.check()
        surplus = levels.count - kept.columns.size
        models.absorbing[g] = Bases(AbsorbedTable(models.table, terms, levels, surplus, models.table.loss.weights))

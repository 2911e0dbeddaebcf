"""A floor under every model's loss, which is all that bounds a node until its dependences are branched away."""

import numpy as np

from brexbench.model.design import Design
from brexbench.search import deadline
from brexbench.search.tree.bounds import boxes, diagonal, relations, rounding
from brexbench.search.tree.relax import gram, polish
from brexbench.search.tree.relax.conditioning import first_dependent

# The floor on the loss costs n³ for each dependence, and is sought up to this many columns.
_MOST_FOR_FLOOR = 500
# Each replacement takes an exact elimination, which is quick up to this many columns.
_MOST_REPLACED = 24


def least_loss(design: Design) -> float:
    """A bound on every model's loss, for least squares with dependent columns that have no box and no ridge; or 0.

    A column that the others span exactly is left out, and one that they nearly span is replaced by what is left of it.
    The span is the same, and it now has a diagonal, and so a box.
    """
    columns, separable = np.flatnonzero(design.usable), design.separable
    bounded = (
        separable.lambda2[columns].any() or np.isfinite([separable.lower[columns], separable.upper[columns]]).any()
    )
    if not design.loss.quadratic or bounded or columns.size > min(design.rows, _MOST_FOR_FLOOR):
        return 0.0
    columns = columns[np.argsort(columns != design.features, kind="stable")]  # the intercept first, so that it stays
    every_row = np.ones(design.rows, bool)
    while True:
        deadline.check()
        weak = first_dependent(gram.block(design, columns))
        if weak is None:
            break
        members = columns[weak[0]]
        related = relations.relate(design, members, every_row)
        if related is None:
            return 0.0
        involved, relation = related
        if not relation.remainder.any():
            columns = columns[columns != members[-1]]
        elif columns.size <= _MOST_REPLACED and members[-1] not in design.replaced:
            design = relations.replaced(design, involved, relation.remainder, every_row)
        else:
            return 0.0
    shift, lengths = np.zeros(design.size), rounding.lengths(design)[columns]
    if (found := diagonal.proved(gram.block(design, columns), lengths, design.rows, np.ones(columns.size))) is None:
        return 0.0
    shift[columns], at = found, polish.fit(design, columns, np.zeros(columns.size))
    dual, c = rounding.from_data(design.loss, polish.dual_point(design, at), at.values)
    reach = boxes.from_diagonal(design, shift, at.loss).upper[columns]
    # The factor 2 covers the rounding of this sum.
    return max(min(at.loss, dual.conjugate - 2 * float((np.abs(c) + dual.error * lengths) @ reach)), 0.0)

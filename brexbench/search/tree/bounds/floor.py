"""A floor under every model's loss, which is all that bounds a node until its dependences are branched away."""

import numpy as np

from brexbench.model.design import Design
from brexbench.search import deadline
from brexbench.search.tree.bounds import boxes, diagonal, relations, rounding
from brexbench.search.tree.relax import gram, polish
from brexbench.search.tree.relax.conditioning import first_dependent

# The floor on the loss costs n³ for each dependence, and is sought up to this many columns.
_MOST_FOR_FLOOR = 500


def least_loss(design: Design) -> float:
    """A bound on every model's loss, for least squares with dependent columns that have no box and no ridge; or 0.

    A column that the others span exactly is left out. The rest have a diagonal, and so a box.
    """
    columns, separable = np.flatnonzero(design.usable), design.separable
    bounded = (
        separable.lambda2[columns].any() or np.isfinite([separable.lower[columns], separable.upper[columns]]).any()
    )
    if not design.loss.quadratic or bounded or columns.size > min(design.rows, _MOST_FOR_FLOOR):
        return 0.0
    columns = columns[np.argsort(columns != design.features, kind="stable")]  # the intercept first, so that it stays
    while (weak := first_dependent(gram.block(design, columns))) is not None:
        deadline.check()
        members = columns[weak[0]]
        related = relations.relate(design, members, np.ones(design.rows, bool))
        if related is None or related[1].remainder.any():
            return 0.0
        columns = columns[columns != members[-1]]
    shift, lengths = np.zeros(design.size), rounding.lengths(design)[columns]
    if (found := diagonal.proved(gram.block(design, columns), lengths, design.rows, np.ones(columns.size))) is None:
        return 0.0
    shift[columns], at = found, polish.fit(design, columns, np.zeros(columns.size))
    dual, c = rounding.from_data(design.loss, polish.dual_point(design, at), at.values)
    reach = boxes.from_diagonal(design, shift, at.loss).upper[columns]
    # The factor 2 covers the rounding of this sum.
    return max(min(at.loss, dual.conjugate - 2 * float((np.abs(c) + dual.error * lengths) @ reach)), 0.0)

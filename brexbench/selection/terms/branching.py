"""The branching rule of the tree over terms. It affects the size of the tree, and not the validity of its bounds.

A *term* is a set of columns that enter a model together, such as the dummies of a factor.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.arrays import Mask
from brexbench.selection.terms.bounds.table import MAX_COLUMNS, ColumnTable
from brexbench.selection.terms.node_bound import NodeBound


class BranchingSettings(NamedTuple):
    """Tuning settings of the branching rule."""

    # A linear dependency among free terms weakens the bound until one of them is fixed. So a term's score rises by this
    # for each of its columns in such a dependency.
    dependency_bonus: float = 10.0


SETTINGS = BranchingSettings()


def scores(table: ColumnTable, free: Mask, added: Ints, found: NodeBound | None, best: tuple[int, ...]) -> Floats:
    """Score each term as a candidate for branching. A score below 0 means that branching would change no bound.

    Leaving a term out raises the loss, and forcing it in raises the charge for the rank. The score is the geometric
    mean of the two increases (the product rule), which gave the smallest trees. In a node with no bound on its loss,
    the widest terms come first, and ties go to the terms of the best model.

    Args:
        free: the mask of the node's free terms.
        added: the rank that each term is proved to add.
        found: the node's bound on the loss, if it has one.
        best: the terms of the incumbent.
    """
    if found is None:
        widths = np.array([members.size for members in table.members])
        weights = widths if widths[free].sum() > MAX_COLUMNS else added
        return weights.astype(float) + np.isin(np.arange(table.n_terms), best) - 0.5
    costs = found.perturbations.costs
    unit = found.perturbations.multiplier or costs.max() or 1.0
    products = np.where(added > 0, np.sqrt(costs / unit * added), -1.0)
    basis = found.origin.basis
    if not basis.tied:
        return products
    bonuses = np.zeros(table.n_terms)
    is_free = np.append(free, False)
    for dependency, _ in basis.eliminations:
        owners = found.owner[[dependency.column, *dependency.others]]
        owners = owners[is_free[owners]]
        if owners.size and (owners != owners[0]).any():
            np.add.at(bonuses, owners, SETTINGS.dependency_bonus)
    return np.where(bonuses > 0, np.maximum(products, 0.0) + bonuses, products)

"""Which term a node branches on. Nothing here is a proof."""

from typing import Any

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.terms.bounds.table import MAX_COLUMNS, ColumnTable
from brexbench.selection.terms.node_bound import NodeBound

# A relation among free terms keeps its columns from being tilted. Each of a term's columns in one counts this much.
_TIE = 10.0


def scores(table: ColumnTable, free: Any, added: Ints, found: NodeBound | None, best: tuple[int, ...]) -> Floats:
    """By term, what a branch promises; below 0 if it would change no bound.

    One half gains the term's cost and the other its price, and their geometric mean made the smallest trees.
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
            np.add.at(bonuses, owners, _TIE)
    return np.where(bonuses > 0, np.maximum(products, 0.0) + bonuses, products)

"""Which term a node branches on. Nothing here is a proof."""

from typing import Any

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.selection.terms.bounds.table import MOST_COLUMNS, Table
from brexbench.selection.terms.node_bound import Evidence

# A relation among free terms keeps its columns from being tilted. Each of a term's columns in one counts this much.
_TIE = 10.0


def scores(table: Table, free: Any, added: Ints, found: Evidence | None, best: tuple[int, ...]) -> Floats:
    """By term, what a branch promises; below 0 if it would change no bound.

    One half gains the term's cost and the other its price, and their geometric mean made the smallest trees.
    """
    if found is None:
        widths = np.array([members.size for members in table.members])
        weights = widths if widths[free].sum() > MOST_COLUMNS else added
        return weights.astype(float) + np.isin(np.arange(table.count), best) - 0.5
    costs = found.tilts.costs
    unit = found.tilts.price or costs.max() or 1.0
    promises = np.where(added > 0, np.sqrt(costs / unit * added), -1.0)
    basis = found.origin.basis
    if not basis.tied:
        return promises
    ties = np.zeros(table.count)
    is_free = np.append(free, False)
    for relation, _ in basis.steps:
        owners = found.owner[[relation.column, *relation.others]]
        owners = owners[is_free[owners]]
        if owners.size and (owners != owners[0]).any():
            np.add.at(ties, owners, _TIE)
    return np.where(ties > 0, np.maximum(promises, 0.0) + ties, promises)

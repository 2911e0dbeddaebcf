"""The design, ridge and box (big-M values) with which the nodes of a branch-and-bound subtree are bounded.

A dual bound is finite only if every column has a box or a ridge (see `certificate`). A column with neither gets a ridge
from `diagonal`, or a box from `boxes`. Whatever is proved for a node holds in its whole subtree.

A `Design` is the whole problem after centring and scaling, and its `separable` part holds the penalties and the box.
Its `usable` columns are those that can change a fit, and its `penalised` ones count toward the size. A node's `states`
say which columns it fixes to ZERO or to NONZERO. An *extracted* diagonal is one that is moved from the Gram matrix to
the ridge, to strengthen the relaxation.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.branch_and_bound import size_limits
from brexbench.solvers.branch_and_bound.array_types import Bools
from brexbench.solvers.branch_and_bound.bounds import boxes, diagonal, rounding
from brexbench.solvers.branch_and_bound.bounds.boxes import Box, BoxWitness
from brexbench.solvers.branch_and_bound.bounds.certificate import Pruner, accept, assess
from brexbench.solvers.branch_and_bound.nodes.log import Step, end_step, set_u
from brexbench.solvers.branch_and_bound.nodes.node import NONZERO, ZERO, SupportNode
from brexbench.solvers.branch_and_bound.relax import products


class Relaxation(NamedTuple):
    """A design, an extracted diagonal and a box that are valid for a subtree."""

    design: Design  # the problem's own, or one that has fewer rows, another basis or a wider box
    extracted: Floats  # the diagonal that is moved from the Gram matrix AᵀWA to the ridge
    box: Box
    undecided: int  # the number of undecided columns in the node for which it was made
    witness: BoxWitness | None = None  # what a proof checker needs to derive the box
    number: int = 0  # its number in a proof file


@memoised
def unbounded(design: Design) -> Bools:
    """Return a mask of the columns that have neither a ridge nor a finite box."""
    separable = design.separable
    return design.usable & (separable.lambda2 == 0) & np.isinf(separable.upper - separable.lower)


def _diagonal(design: Design, allowed: Ints, undecided: NDArray[np.bool_]) -> Floats | None:
    return diagonal.proved(products.block(design, allowed), rounding.lengths(design)[allowed], design.n_rows, undecided)


@memoised
def _root_diagonal(design: Design) -> Floats | None:
    return _diagonal(design, np.flatnonzero(design.usable), design.penalised[design.usable])


def with_diagonal(design: Design, states: Ints, max_loss: float) -> Relaxation | None:
    """Return a relaxation with an extracted diagonal, valid for the node's models whose loss is at most `max_loss`.

    Return None unless the loss is least squares, and the node's allowed columns are linearly independent.
    """
    allowed = np.flatnonzero((states != ZERO) & design.usable)
    needed = (unbounded(design) & design.penalised)[allowed].any()
    max_columns = design.n_rows if needed else min(design.n_rows, size_limits.SETTINGS.max_for_diagonal)
    if not design.loss.quadratic or not 0 < allowed.size <= max_columns:
        return None
    undecided = states[allowed] != NONZERO
    at_root = allowed.size == np.count_nonzero(design.usable) and np.array_equal(undecided, design.penalised[allowed])
    found = _root_diagonal(design) if at_root else _diagonal(design, allowed, undecided)
    if found is None:
        return None
    extracted = np.zeros(design.n_columns)
    extracted[allowed] = found
    return Relaxation(design, extracted, boxes.from_diagonal(design, extracted, max_loss), int(undecided.sum()))


def set_ridge(pruner: Pruner, ridge: Floats) -> None:
    """Set the pruner's ridge, and its inverse."""
    pruner.ridge[:] = ridge
    with np.errstate(divide="ignore"):
        pruner.inverse_ridge[:] = 1 / ridge


def set_ridge_and_box(pruner: Pruner, relaxation: Relaxation) -> None:
    """Put a relaxation's ridge and box in the pruner, which derives bounds from them."""
    design = relaxation.design
    lower, upper = relaxation.box
    set_ridge(pruner, design.separable.lambda2 + relaxation.extracted)
    # A column that is left with neither a box nor a ridge is zero, or is fixed to ZERO in the whole subtree.
    absent = ~design.usable | ((pruner.ridge == 0) & np.isinf(upper - lower))
    pruner.lower[:] = np.where(absent, 0.0, lower)
    pruner.upper[:] = np.where(absent, 0.0, upper)
    pruner.lengths[:] = rounding.lengths(design)
    pruner.log.relaxation = relaxation.number


def assess_from_data(
    pruner: Pruner, node: SupportNode, design: Design, u: Floats, columns: Ints, values: Floats
) -> None:
    """Bound the node by the dual point u, from the `values` of its allowed `columns`.

    This uses no Gram matrix, which makes it more accurate, and so it uses no extracted diagonal either.
    """
    c = np.zeros(design.n_columns)
    dual, c[columns] = rounding.from_data(design.loss, u, values)
    full_ridge = pruner.ridge.copy()
    set_ridge(pruner, design.separable.lambda2)
    if pruner.log.active:  # a checker sums in any order
        set_u(pruner.log, u, design.loss.weights, False)
        dual = rounding.for_checker(dual, design, u)
    assess(pruner, node, dual.value, c, dual.error)
    if pruner.log.active and math.isfinite(dual.value):
        accept(pruner, node)
        end_step(pruner.log, Step.BOUND, node.id, pruner.log.relaxation)
    set_ridge(pruner, full_ridge)

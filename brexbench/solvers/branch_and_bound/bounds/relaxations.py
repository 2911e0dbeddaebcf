"""The design, ridge and box with which the nodes of a subtree are bounded.

A dual bound is finite only if every column has a box or a ridge (see `certificate`). A column with neither gets a ridge
from `diagonal`, or a box from `boxes`. Whatever is proved for a node holds in its whole subtree.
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
from brexbench.solvers.branch_and_bound.bounds.certificate import Certificate, accept, assess
from brexbench.solvers.branch_and_bound.nodes.log import Step, end_step, set_u
from brexbench.solvers.branch_and_bound.nodes.node import NONZERO, ZERO, SupportNode
from brexbench.solvers.branch_and_bound.relax import products


class Relaxation(NamedTuple):
    """A design, an extracted diagonal and a box that are valid for a subtree."""

    design: Design  # the problem's own, or one that has fewer rows, another basis or a wider box
    extracted: Floats  # the diagonal that is taken from the Gram matrix and added to the ridge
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


def with_diagonal(design: Design, marks: Ints, max_loss: float) -> Relaxation | None:
    """Return a relaxation with an extracted diagonal, valid for the node's models whose loss is at most `max_loss`.

    Return None unless the loss is least squares, and the node's allowed columns are linearly independent.
    """
    allowed = np.flatnonzero((marks != ZERO) & design.usable)
    needed = (unbounded(design) & design.penalised)[allowed].any()
    max_columns = design.n_rows if needed else min(design.n_rows, size_limits.SETTINGS.max_for_diagonal)
    if not design.loss.quadratic or not 0 < allowed.size <= max_columns:
        return None
    undecided = marks[allowed] != NONZERO
    at_root = allowed.size == np.count_nonzero(design.usable) and np.array_equal(undecided, design.penalised[allowed])
    found = _root_diagonal(design) if at_root else _diagonal(design, allowed, undecided)
    if found is None:
        return None
    extracted = np.zeros(design.n_columns)
    extracted[allowed] = found
    return Relaxation(design, extracted, boxes.from_diagonal(design, extracted, max_loss), int(undecided.sum()))


def set_ridge(cert: Certificate, ridge: Floats) -> None:
    """Set the certificate's ridge, and its inverse."""
    cert.ridge[:] = ridge
    with np.errstate(divide="ignore"):
        cert.inverse_ridge[:] = 1 / ridge


def impose(cert: Certificate, relaxation: Relaxation) -> None:
    """Put a relaxation's ridge and box in the certificate."""
    design = relaxation.design
    lower, upper = relaxation.box
    set_ridge(cert, design.separable.lambda2 + relaxation.extracted)
    # A column that is left with neither a box nor a ridge is zero, or is marked ZERO in the whole subtree.
    absent = ~design.usable | ((cert.ridge == 0) & np.isinf(upper - lower))
    cert.lower[:] = np.where(absent, 0.0, lower)
    cert.upper[:] = np.where(absent, 0.0, upper)
    cert.lengths[:] = rounding.lengths(design)
    cert.log.relaxation = relaxation.number


def assess_from_data(
    cert: Certificate, node: SupportNode, design: Design, u: Floats, columns: Ints, values: Floats
) -> None:
    """Bound the node by the dual point u, from the `values` of its allowed `columns`.

    This uses no Gram matrix, which makes it more accurate, and so it uses no extracted diagonal either.
    """
    c = np.zeros(design.n_columns)
    dual, c[columns] = rounding.from_data(design.loss, u, values)
    full_ridge = cert.ridge.copy()
    set_ridge(cert, design.separable.lambda2)
    if cert.log.active:  # a checker sums in any order
        set_u(cert.log, u, design.loss.weights, False)
        dual = rounding.for_checker(dual, design, u)
    assess(cert, node, dual.value, c, dual.error)
    if cert.log.active and math.isfinite(dual.value):
        accept(cert, node)
        end_step(cert.log, Step.BOUND, node.name, cert.log.relaxation)
    set_ridge(cert, full_ridge)

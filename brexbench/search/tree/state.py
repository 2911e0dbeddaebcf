"""The arrays that the compiled search works in."""

from typing import Any, NamedTuple

import numpy as np

from brexbench.kernels.jit import Floats, Ints, scalars
from brexbench.kernels.vectors import aligned
from brexbench.model import losses
from brexbench.model.design import Design
from brexbench.search.local.fit import Fit

# A coordinate's mark in a node. A mark g ≥ 0 puts it in group g, of which at least one member is nonzero. A group
# is numbered after the column on which it was first centred.
FREE, NONZERO, ZERO = -1, -2, -3
NEIGHBOURS = 24
_GRAM_BYTES = 384e6


class Envelope(NamedTuple):
    """The convex envelope of λ0·[t ≠ 0] + λ2·t²/2 on the box: slope·|t| up to the knee, the function itself beyond.

    `knee` and `slope` have the side t > 0 in row 0 and the side t < 0 in row 1.
    """

    lambda0: Floats
    lambda2: Floats
    lower: Floats
    upper: Floats
    knee: Floats
    slope: Floats


class Gram(NamedTuple):
    """Cached rows of H = Aᵀ·diag(weights)·A. Row j is rows[slot[j]], or absent if slot[j] < 0."""

    rows: Floats
    slot: Ints
    owner: Ints
    diagonal: Floats
    weights: Floats
    unit: Floats
    column: Floats
    everything: Ints


class Node(NamedTuple):
    """The node in hand. `live` lists the coordinates not marked ZERO, and `held` those with a mark to remember."""

    marks: Ints
    x: Floats
    c: Floats
    profit: Floats
    live: Ints
    held: Ints
    mass: Floats  # by group: Σ slope·|x|
    top: Floats  # by group: the largest profit
    members: Ints  # by group: how many


class Anchor(NamedTuple):
    """The point at which F is replaced by a quadratic with Hessian H: c(x) = c − H·(x − anchor.x)."""

    x: Floats
    c: Floats
    z: Floats
    residual: Floats
    trial_z: Floats
    trial_residual: Floats
    curvature: Floats


class ActiveSet(NamedTuple):
    """The moving coordinates, in the order of the Cholesky factor, with the piece of the penalty that each is on."""

    factor: Floats
    order: Ints
    piece: Ints  # by coordinate
    stage: Ints  # by group
    built: Floats  # by coordinate: the ridge, coupling and group that the factor holds for it
    position: Ints  # by coordinate: 1 if the factor holds it
    moving: Ints
    force: Floats
    rate: Floats  # by group
    violators: Ints
    excess: Floats
    spare: Floats


def envelope(design: Design, upper_bound: float) -> Envelope:
    terms = design.terms
    lower, upper = terms.lower.copy(), terms.upper.copy()
    bound = np.stack([upper, -lower]) + 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        knee = np.where(terms.lambda0 > 0, np.minimum(np.sqrt(2 * terms.lambda0 / terms.lambda2), bound), 0.0)
        slope = np.where(knee > 0, terms.lambda0 / knee + terms.lambda2 * knee / 2, 0.0)
        # No x with J0 ≤ upper_bound goes further than this.
        reach = np.minimum(bound.max(axis=0), np.sqrt(2 * upper_bound / terms.lambda2 + 1e-300))
    if design.intercept:
        # The dual bound needs a finite box, so the intercept gets one that provably holds its best value.
        useful = design.usable[:-1]
        ends = losses.intercept_range(design.loss, float(design.norms[:-1][useful] @ reach[:-1][useful]))
        lower[-1], upper[-1] = np.array(ends) / design.constant
    return Envelope(terms.lambda0, terms.lambda2, lower, upper, knee, slope)


def gram(design: Design, weights: Floats) -> Gram:
    n = design.size
    capacity = int(min(n, max(_GRAM_BYTES / (8 * n), 64)))
    rows, slot = aligned(capacity, n), np.full(n, -1)
    owner = np.full(capacity, -1)
    if design.matrix.dense and capacity == n and design.rows * n * n <= 4e9:
        # One matrix product is cheaper than computing a quarter of the rows one by one.
        scaled = design.A if design.loss.kind == losses.LS else design.A * np.sqrt(weights)[:, None]
        np.matmul(scaled.T, scaled, out=rows[:, :n])
        slot, owner = np.arange(n), np.arange(n)
    return Gram(rows, slot, owner, design.squares(weights), weights, np.zeros(n), np.empty(design.rows), np.arange(n))


def root(design: Design) -> Node:
    n = design.size
    marks = np.where(design.terms.lambda0 == 0, NONZERO, np.where(design.usable, FREE, ZERO))
    floats, ints = aligned(5, n)[:, :n], np.zeros((3, n), np.int64)
    floats[:] = 0.0
    return Node(marks, floats[0], floats[1], floats[2], ints[0], ints[1], floats[3], floats[4], ints[2])


def anchor(design: Design, at: Fit) -> Anchor:
    x = at.point(design.size)
    c = design.correlations(at.residual)
    return Anchor(x, c, design.times(x), at.residual.copy(), *np.empty((3, design.rows)))


def active_set(design: Design, capacity: int) -> ActiveSet:
    n = design.size
    size = min(capacity, design.rows + 200, 3000)
    ints, floats = np.zeros((6, n), np.int64), np.zeros((3, n))
    factor = aligned(size, size)
    return ActiveSet(
        factor, ints[0], ints[1], ints[2], np.zeros((n, 3)), ints[3], ints[4], floats[0], floats[1], ints[5], floats[2],
        np.zeros((2, size)),
    )  # fmt: skip


def progress() -> Any:
    """The counters and bounds of a search."""
    return scalars(
        upper=np.inf,  # J0 of the incumbent
        cutoff=np.inf,  # a bound from here up prunes
        floor=np.inf,  # the least bound among the parts of the tree that are closed
        bound=0.0,  # of the node in hand
        work=0.0,
        pause=0.0,  # the amount of work at which to return to Python
        fitting_work=0.0,
        anchor_loss=0.0,
        anchor_objective=np.inf,
        lambda0=0.0,
        dive_end=0,  # the search is depth-first until the node count is this
        laxity=1.0,  # 1 to stop a node's solve once branching is certain, 0 to solve it to the end
        nodes=0,
        last_node=0,
        phase=0,
        leaf=0,
        rounds=0,
        descents=0,
        refinements=0,
        live=0,
        held=0,
        moving=0,
        factored=0,
        anchored=1,  # whether the anchor's c is exact on every live coordinate
        quadratic=0,  # whether the model is F itself, so that the anchor never moves
        groups=0,
        next_slot=0,
        open=0,
        stacked=0,
        free_chunk=-1,
        fresh_chunk=0,
        used_chunks=0,
    )

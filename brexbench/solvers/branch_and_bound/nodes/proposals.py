"""A rounding heuristic: turn the solution of a node's relaxation into a support that may be worth fitting.

Such a support is a *proposal*. Python fits it (see `fitting`), so a hash table filters out those that were met before.
"""

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.state import State
from brexbench.solvers.branch_and_bound.nodes.node import NONZERO, Node, held, item_of, live, place
from brexbench.solvers.branch_and_bound.relax.envelope import Envelope, fill

# Returning from the compiled loop to Python takes about as long as this many multiplications.
TRIP_WORK = 2e5
# The size of the hash table, and the number of entries at which it is emptied so that probing stays short.
_PLACES = 2**18
_REMEMBERED = 200_000
# An odd number with evenly mixed bits, 2⁶⁴ over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
# Puts a column in a proposal, and starts its fit at 0.
_NEARLY_ZERO = 1e-300


class Proposals(State):
    """The last proposal, the supports that were proposed before, and when the next may be fitted."""

    x: Floats  # the coefficients of the last proposal
    norms: Floats
    cover_top: Floats  # by branching set: its largest relaxed indicator
    seen: Ints  # hashes of supports, and 0 in an empty place
    most: int  # the most penalised columns that a model may have
    of_marks: bool  # whether every node proposes its NONZERO columns at once, as in the B-rex paper's baseline
    patience: float  # the work that the search does before the next fit, as a multiple of the last fit's work
    remembered: int = 0
    due: float = 0.0  # the work from which another support may be proposed


def new_proposals(design: Design, most: int, of_marks: bool, patience: float) -> Proposals:
    return Proposals(
        x=np.zeros(design.size),
        norms=design.norms,
        cover_top=np.zeros(2 * design.size),
        seen=np.zeros(_PLACES, np.int64),
        most=most,
        of_marks=of_marks,
        patience=patience,
    )


@kernel
def propose(p: Proposals, node: Node, env: Envelope) -> bool:
    """Propose the columns whose relaxed indicator is 1, and the largest member of each branching set.

    Return whether those are all the nonzeros of x, so that the relaxation's solution is integral.
    """
    top = p.cover_top
    marks = node.marks
    x = node.x
    integral = True
    for j in range(x.size):
        p.x[j] = 0.0
    for item in held(node):
        top[max(marks[place(item)], 0)] = 0.0
    for item in held(node):
        if marks[place(item)] >= 0 and item == item_of(item >> 1, x[item >> 1]):
            top[marks[place(item)]] = max(top[marks[place(item)]], fill(env, x, item >> 1))
    for j in live(node):
        if x[j] != 0.0:
            mark = marks[place(item_of(j, x[j]))]
            if mark == NONZERO or fill(env, x, j) >= (top[mark] if mark >= 0 else 1.0):
                p.x[j] = x[j]
            else:
                integral = False
    return integral


@kernel
def propose_marked(p: Proposals, node: Node) -> None:
    """Add the columns that are marked NONZERO, as El0ps does, even one that the relaxation leaves at 0.

    Those whose relaxed indicator is 1 stay. El0ps would have marked them first, whereas we branch on them last.
    """
    for item in held(node):
        j = item >> 1
        p.x[j] = node.x[j] if node.x[j] != 0.0 else _NEARLY_ZERO


@kernel
def _trim(p: Proposals, node: Node, penalised: Floats) -> None:
    """Drop the weakest penalised columns until the proposal is within the limit on the size."""
    size = 0
    for j in live(node):
        size += (p.x[j] != 0.0) & (penalised[j] != 0.0)
    for _ in range(size - p.most):
        weakest = 0
        least = np.inf
        for j in live(node):
            if p.x[j] != 0.0 and penalised[j] != 0.0 and abs(p.x[j]) * p.norms[j] <= least:
                weakest = j
                least = abs(p.x[j]) * p.norms[j]
        p.x[weakest] = 0.0


@kernel
def is_new(p: Proposals, node: Node, penalised: Floats) -> bool:
    """Trim the proposal, remember it, and return whether it is new.

    Nearly all were met before, and a return to Python would take as long as a node.
    """
    _trim(p, node, penalised)
    mixed = _MIXER
    for j in live(node):
        if p.x[j] != 0.0 and penalised[j] != 0.0:
            mixed = (mixed + np.uint64(j + 1)) * _MIXER
            mixed ^= mixed >> np.uint64(32)
    key = int(np.int64(mixed)) | 1
    if p.remembered > _REMEMBERED:
        for at in range(_PLACES):
            p.seen[at] = 0
        p.remembered = 0
    at = (key >> 1) % _PLACES
    while p.seen[at] != 0:
        if p.seen[at] == key:
            return False
        at = (at + 1) % _PLACES
    p.seen[at] = key
    p.remembered += 1
    return True

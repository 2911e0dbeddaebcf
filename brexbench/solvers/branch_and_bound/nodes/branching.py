"""Choose what to branch on: one column, or a set G of signed variables (columns with a sign, see `node`).

One child has none of G, and the other has at least one, which makes G a *branching set* of that child. G lies among the
free variables or inside one earlier set, so the sets stay disjoint. Any such choice is valid.

With correlated columns, fixing one to zero only moves its weight to a neighbour. So `choose_set` tries sets that
consist of a *centre* and the columns most correlated with it. It scores each by the predicted *gain*, or rise in the
bound, of both children. Each neighbour is taken with the sign that points the same way as the centre: a set with both
signs could fit noise with the differences of its members, and pay for only one nonzero.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.state import State, view
from brexbench.solvers.branch_and_bound.array_types import Int32s
from brexbench.solvers.branch_and_bound.nodes.node import (
    FREE,
    NONZERO,
    ZERO,
    SupportNode,
    allowed_columns,
    constrained_variables,
    place,
    signed_variable,
)
from brexbench.solvers.branch_and_bound.relax.envelope import Envelope, relaxed_indicator
from brexbench.solvers.branch_and_bound.relax.gram import Gram, row, row_from_data


class BranchingSettings(NamedTuple):
    """The tuning of branching on sets.

    The constants of the predicted gains were fitted to tree sizes on random instances.
    """

    # Sets are tried around this many of the columns with most weight in Ax. More cost more time at each node.
    n_centres: int = 12
    # A set is drawn from this many of its centre's most correlated columns.
    n_neighbours: int = 24
    # Below this correlation a neighbour cannot replace a column. So independent columns give sets of one.
    min_correlation: float = 0.25
    # The score of a column whose relaxed indicator is 1 is multiplied by this, so that it is chosen last.
    integral_handicap: float = 1e-12
    # Past this size, only every second size is tried, which saves time.
    small_set: int = 4
    # This many neighbours outside a set are tried as substitutes for it.
    n_substitutes: int = 4
    # This share of the loss from zeroing a set remains once all other columns have adapted.
    zero_share: float = 0.18
    # This share counts of the loss that the best substitute could win back.
    substitute_share: float = 0.9
    # Each further member weakens "one of these is nonzero" by this much, among free variables.
    free_dilution: float = 0.016
    # The same for a set inside an earlier one.
    nested_dilution: float = 0.15
    # The rest of that earlier set begin to pay for their nonzeros. They cannot avoid rest_share/rest^rest_power of that
    # payment, where `rest` is the sum of their relaxed indicators.
    rest_share: float = 0.24
    rest_power: float = 0.2
    # This share of that payment counts as gain.
    nested_share: float = 0.45
    # The larger this is, the sooner that gain saturates when the rest can shrink at little loss.
    saturation: float = 5.0
    # A set scores (zero gain)^(5/4)·(nonzero gain). The latter is only a prediction, so it counts up to this many times
    # the node's distance from the cutoff.
    max_nonzero_gain: float = 2.0


SETTINGS = BranchingSettings()

# In a list of neighbours: they have not been computed yet, or there are no more.
_UNKNOWN = -2
_END = -1


class Candidate(NamedTuple):
    """A centre with those of its first `reach` neighbours that have its mark."""

    score: float
    reach: int


class Brancher(State):
    """The cache of each column's neighbours, and the workspace of the branching rules."""

    on_sets: bool  # whether to branch on sets
    neighbours: Int32s  # by column: the signed variables most correlated with it, in order
    columns: Ints  # by neighbour
    closeness: Floats  # by neighbour
    c_changes: Floats  # by neighbour: what zeroing the set adds to its c
    taken: Ints  # by neighbour: whether it is in the set
    centres: Ints
    weights: Floats  # by centre
    set_indicator_sum: Floats  # by branching set: the sum of its relaxed indicators
    chosen: Ints  # the signed variables to branch on


def new_brancher(n: int, on_sets: bool) -> Brancher:
    """Allocate the branching rules' state for n columns. With `on_sets` False, they branch on single columns."""
    neighbours = np.empty((n, SETTINGS.n_neighbours), np.int32)
    neighbours[:, 0] = _UNKNOWN
    return Brancher(
        on_sets=on_sets,
        neighbours=neighbours,
        columns=np.zeros(SETTINGS.n_neighbours, np.int64),
        closeness=np.zeros(SETTINGS.n_neighbours),
        c_changes=np.zeros(SETTINGS.n_neighbours),
        taken=np.zeros(SETTINGS.n_neighbours, np.int64),
        centres=np.zeros(SETTINGS.n_centres, np.int64),
        weights=np.zeros(SETTINGS.n_centres),
        set_indicator_sum=np.zeros(2 * n),
        chosen=np.zeros(SETTINGS.n_neighbours + 1, np.int64),
    )


@kernel
def choose_variable(brancher: Brancher, envelope: Envelope, diagonal: Floats, node: SupportNode) -> int:
    """Choose the undecided column with most weight in Ax, preferring one whose relaxed indicator is fractional.

    Put its signed variables in brancher.chosen, and return their number.
    """
    best = -1.0
    marks = node.marks
    column = 0
    for j in allowed_columns(node):
        if marks[0, j] != NONZERO and marks[1, j] != NONZERO:
            score = node.x[j] ** 2 * diagonal[j]
            if relaxed_indicator(envelope, node.x, j) == 1.0:
                score *= SETTINGS.integral_handicap
            if not score <= best:
                best = score
                column = j
    variable = signed_variable(column, node.x[column])
    if marks[place(variable)] == ZERO:
        variable ^= 1
    brancher.chosen[0] = variable
    brancher.chosen[1] = variable ^ 1
    return 2 if node.signed[column] and marks[0, column] == marks[1, column] == FREE else 1


@kernel
def _insert(scores: Floats, variables: Ints | Int32s, score: float, variable: int) -> None:
    """Insert into a list in falling order of score, dropping its last entry."""
    at = variables.size - 1
    while at > 0 and scores[at - 1] < score:
        scores[at], variables[at] = scores[at - 1], variables[at - 1]
        at -= 1
    scores[at] = score
    variables[at] = variable


@kernel
def _find_centres(brancher: Brancher, envelope: Envelope, diagonal: Floats, node: SupportNode) -> None:
    """List the undecided signed variables with most weight in Ax, and sum each branching set's relaxed indicators."""
    marks = node.marks
    x = node.x
    for variable in constrained_variables(node):
        brancher.set_indicator_sum[max(marks[place(variable)], 0)] = 0.0
    for i in range(SETTINGS.n_centres):
        brancher.weights[i] = 0.0
        brancher.centres[i] = _END
    for j in allowed_columns(node):
        variable = signed_variable(j, x[j])
        mark = marks[place(variable)]
        if (x[j] != 0.0) & (mark != NONZERO):
            share = relaxed_indicator(envelope, x, j)
            score = x[j] ** 2 * diagonal[j]
            if mark >= 0:
                brancher.set_indicator_sum[mark] += share
            if score > brancher.weights[SETTINGS.n_centres - 1] and (share < 1.0 or mark >= 0):
                _insert(brancher.weights, brancher.centres, score, variable)


@view
def _gram_row(gram: Gram, j: int, wanted: Ints) -> Floats:
    """Return row j of the Gram matrix. Only the `wanted` entries need be right."""
    if gram.windowed:
        row_from_data(gram, j, wanted, gram.scratch)
        return gram.scratch
    return row(gram, j)


@kernel
def _is_alone_in_window(gram: Gram, j: int) -> bool:
    """Return whether no other column in the window is correlated enough with column j to be a neighbour."""
    least = SETTINGS.min_correlation**2 * gram.diagonal[j]
    count = 0
    for k in range(gram.width):
        count += gram.rows[gram.slot[j], k] ** 2 > least * gram.diagonal[gram.owner[k]]
    return count <= 1


@kernel
def _find_neighbours(brancher: Brancher, gram: Gram, centre: int) -> None:
    """Cache the columns that are most correlated with the centre, each with the sign of its correlation."""
    near = brancher.neighbours[centre]
    diagonal = gram.diagonal
    for i in range(SETTINGS.n_neighbours):
        brancher.closeness[i] = SETTINGS.min_correlation**2 * diagonal[centre]
        near[i] = _END
    if gram.windowed and _is_alone_in_window(gram, centre):  # which spares a pass over A
        return
    gram_row = _gram_row(gram, centre, gram.everything)
    for j in range(diagonal.size):
        if gram_row[j] ** 2 > brancher.closeness[SETTINGS.n_neighbours - 1] * diagonal[j] and j != centre:
            _insert(brancher.closeness, near, gram_row[j] ** 2 / diagonal[j], signed_variable(j, gram_row[j]))


@kernel
def _nonzero_gain(multiplier: float, count: int, share: float, set_share: float, stiffness: float) -> float:
    """Predict the gain from "one of these `count` is nonzero", when their relaxed indicators add up to `share`.

    Among free variables (set_share < 0), that is the part of the multiplier which they do not yet pay. Inside an
    earlier set, it is what the rest of that set begin to pay, or the fit that they give up if that is less.
    """
    if set_share < 0.0:
        return multiplier * (1.0 - share) / (1.0 + SETTINGS.free_dilution * (count - 1))
    rest = max(set_share - share, 1e-12)
    due = multiplier * (max(share, 1.0) + rest - max(set_share, 1.0))
    due = due * SETTINGS.rest_share / (1.0 + SETTINGS.nested_dilution * (count - 1)) / rest**SETTINGS.rest_power
    return SETTINGS.nested_share * due / (1.0 + SETTINGS.saturation * due / (stiffness * rest**2))


@kernel
def _recovered(
    brancher: Brancher, envelope: Envelope, diagonal: Floats, node: SupportNode, c: Floats, near: Int32s
) -> float:
    """Return twice the loss that the best substitute wins back once the set is zero."""
    best = 0.0
    looked = 0
    for i in range(near.size):
        j = near[i] >> 1
        side = place(signed_variable(j, c[j] + brancher.c_changes[i]))
        if not brancher.taken[i] and node.marks[side] != ZERO:
            gradient = abs(brancher.c_changes[i])
            if node.x[j] == 0.0 and node.marks[side] == FREE:
                gradient = max(abs(c[j] + brancher.c_changes[i]) - envelope.slope[side], 0.0)
            best = max(best, gradient * gradient / diagonal[j])
            looked = looked + 1
            if looked == SETTINGS.n_substitutes:
                break
    return best


@kernel
def _best_around(
    brancher: Brancher, envelope: Envelope, gram: Gram, node: SupportNode, c: Floats, gap: float, first: int
) -> Candidate:
    """Return the best set whose centre is the signed variable `first`, adding one neighbour at a time."""
    marks = node.marks
    x = node.x
    diagonal = gram.diagonal
    c_changes = brancher.c_changes
    taken = brancher.taken
    centre = first >> 1
    if brancher.neighbours[centre, 0] == _UNKNOWN:
        _find_neighbours(brancher, gram, centre)
    mark = marks[place(first)]
    near = brancher.neighbours[centre]
    best = Candidate(0.0, 0)
    # Zeroing the set raises F by energy/2, before any other column moves.
    count = 1
    known = 0
    energy = x[centre] ** 2 * diagonal[centre]
    share = relaxed_indicator(envelope, x, centre)
    stiffness = diagonal[centre] * envelope.tangent[place(first)] ** 2
    while known < SETTINGS.n_neighbours and near[known] != _END:
        brancher.columns[known] = near[known] >> 1
        known += 1
    gram_row = _gram_row(gram, centre, brancher.columns[:known])
    for i in range(known):
        c_changes[i] = gram_row[brancher.columns[i]] * x[centre]
        taken[i] = 0
    for last in range(-1, known):
        if last >= 0:
            variable = near[last] ^ (first & 1)
            j = near[last] >> 1
            if marks[place(variable)] != mark:
                continue
            taken[last] = 1
            count = count + 1
            if x[j] != 0.0 and (variable == signed_variable(j, x[j]) or not node.signed[j]):
                energy += x[j] * (2.0 * c_changes[last] + x[j] * diagonal[j])
                share += relaxed_indicator(envelope, x, j)
                gram_row = _gram_row(gram, j, brancher.columns[last + 1 : known])
                for i in range(last + 1, known):
                    c_changes[i] += gram_row[near[i] >> 1] * x[j]
        if count > SETTINGS.small_set and count % 2 == 0:
            continue
        gain = _nonzero_gain(
            envelope.multiplier, count, share, brancher.set_indicator_sum[mark] if mark >= 0 else -1.0, stiffness
        )
        if gain <= 1e-9 * gap:
            break
        recovered = min(_recovered(brancher, envelope, diagonal, node, c, near[:known]), energy)
        zero_gain = SETTINGS.zero_share * (energy - SETTINGS.substitute_share * recovered)
        score = min(zero_gain / gap, 1.0)
        score *= np.sqrt(np.sqrt(score)) * min(gain / gap, SETTINGS.max_nonzero_gain)
        if score > best.score:
            best = Candidate(score, last + 1)
    return best


@kernel
def choose_set(brancher: Brancher, envelope: Envelope, gram: Gram, node: SupportNode, c: Floats, gap: float) -> int:
    """Put the best set in brancher.chosen, its centre first. Return its size, or 0 if no set promises a gain.

    `c` is Aᵀu at the node's dual point u, and `gap` is how far the node is from being pruned.
    """
    _find_centres(brancher, envelope, gram.diagonal, node)
    best = Candidate(0.0, 0)
    first = _END
    for centre in brancher.centres:
        if centre != _END:
            found = _best_around(brancher, envelope, gram, node, c, gap, centre)
            if found.score > best.score:
                best = found
                first = centre
    if first == _END:
        return 0
    brancher.chosen[0] = first
    size = 1
    for neighbour in brancher.neighbours[first >> 1, : best.reach]:
        variable = neighbour ^ (first & 1)
        if node.marks[place(variable)] == node.marks[place(first)]:
            brancher.chosen[size] = variable
            size = size + 1
    return size

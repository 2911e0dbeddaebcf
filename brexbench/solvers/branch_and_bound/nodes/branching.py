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
    index_of,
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
    integral_score_factor: float = 1e-12
    # Past this size, only every second size is tried, which saves time.
    small_set: int = 4
    # This many neighbours outside a set are tried as substitutes for it.
    n_substitutes: int = 4
    # This share of the loss from zeroing a set remains once all other columns have adapted.
    down_gain_fraction: float = 0.18
    # This share counts of the loss that the best substitute could win back.
    substitute_fraction: float = 0.9
    # Each further member weakens "one of these is nonzero" by this much, among free variables.
    free_size_discount: float = 0.016
    # The same for a set inside an earlier one.
    nested_size_discount: float = 0.15
    # The rest of that earlier set begin to pay for their nonzeros. They cannot avoid rest_scale/rest^rest_power of that
    # payment, where `rest` is the sum of their relaxed indicators.
    rest_scale: float = 0.24
    rest_power: float = 0.2
    # This share of that payment counts as gain.
    nested_gain_fraction: float = 0.45
    # The larger this is, the sooner that gain saturates when the rest can shrink at little loss.
    saturation: float = 5.0
    # A set scores (zero gain)^(5/4)·(nonzero gain). The latter is only a prediction, so it counts up to this many times
    # the node's distance from the cutoff.
    max_up_gain: float = 2.0


SETTINGS = BranchingSettings()

# In a list of neighbours: they have not been computed yet, or there are no more.
_UNKNOWN = -2
_END = -1


class Candidate(NamedTuple):
    """A centre with those of its first `n_considered` neighbours that have its state."""

    score: float
    n_considered: int


class Brancher(State):
    """The cache of each column's neighbours, and the workspace of the branching rules."""

    on_sets: bool  # whether to branch on sets
    neighbours: Int32s  # by column: the signed variables most correlated with it, in order
    columns: Ints  # by neighbour
    squared_correlations: Floats  # by neighbour
    c_changes: Floats  # by neighbour: what zeroing the set adds to its c
    in_set: Ints  # by neighbour: whether it is in the set
    centres: Ints
    contributions: Floats  # by centre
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
        squared_correlations=np.zeros(SETTINGS.n_neighbours),
        c_changes=np.zeros(SETTINGS.n_neighbours),
        in_set=np.zeros(SETTINGS.n_neighbours, np.int64),
        centres=np.zeros(SETTINGS.n_centres, np.int64),
        contributions=np.zeros(SETTINGS.n_centres),
        set_indicator_sum=np.zeros(2 * n),
        chosen=np.zeros(SETTINGS.n_neighbours + 1, np.int64),
    )


@kernel
def choose_variable(brancher: Brancher, envelope: Envelope, squared_norms: Floats, node: SupportNode) -> int:
    """Choose the undecided column with most weight in Ax, preferring one whose relaxed indicator is fractional.

    Put its signed variables in brancher.chosen, and return their number.
    """
    best = -1.0
    states = node.states
    column = 0
    for j in allowed_columns(node):
        if states[0, j] != NONZERO and states[1, j] != NONZERO:
            score = node.x[j] ** 2 * squared_norms[j]
            if relaxed_indicator(envelope, node.x, j) == 1.0:
                score *= SETTINGS.integral_score_factor
            if not score <= best:
                best = score
                column = j
    variable = signed_variable(column, node.x[column])
    if states[index_of(variable)] == ZERO:
        variable ^= 1
    brancher.chosen[0] = variable
    brancher.chosen[1] = variable ^ 1
    return 2 if node.signed[column] and states[0, column] == states[1, column] == FREE else 1


@kernel
def _insert(scores: Floats, variables: Ints | Int32s, score: float, variable: int) -> None:
    """Insert into a list in falling order of score, dropping its last entry."""
    position = variables.size - 1
    while position > 0 and scores[position - 1] < score:
        scores[position], variables[position] = scores[position - 1], variables[position - 1]
        position -= 1
    scores[position] = score
    variables[position] = variable


@kernel
def _find_centres(brancher: Brancher, envelope: Envelope, squared_norms: Floats, node: SupportNode) -> None:
    """List the undecided signed variables with most weight in Ax, and sum each branching set's relaxed indicators."""
    states = node.states
    x = node.x
    for variable in constrained_variables(node):
        brancher.set_indicator_sum[max(states[index_of(variable)], 0)] = 0.0
    for i in range(SETTINGS.n_centres):
        brancher.contributions[i] = 0.0
        brancher.centres[i] = _END
    for j in allowed_columns(node):
        variable = signed_variable(j, x[j])
        state = states[index_of(variable)]
        if (x[j] != 0.0) & (state != NONZERO):
            indicator = relaxed_indicator(envelope, x, j)
            score = x[j] ** 2 * squared_norms[j]
            if state >= 0:
                brancher.set_indicator_sum[state] += indicator
            if score > brancher.contributions[SETTINGS.n_centres - 1] and (indicator < 1.0 or state >= 0):
                _insert(brancher.contributions, brancher.centres, score, variable)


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
        count += gram.rows[gram.slot[j], k] ** 2 > least * gram.diagonal[gram.slot_column[k]]
    return count <= 1


@kernel
def _find_neighbours(brancher: Brancher, gram: Gram, centre: int) -> None:
    """Cache the columns that are most correlated with the centre, each with the sign of its correlation."""
    near = brancher.neighbours[centre]
    squared_norms = gram.diagonal
    for i in range(SETTINGS.n_neighbours):
        brancher.squared_correlations[i] = SETTINGS.min_correlation**2 * squared_norms[centre]
        near[i] = _END
    if gram.windowed and _is_alone_in_window(gram, centre):  # which spares a pass over A
        return
    gram_row = _gram_row(gram, centre, gram.everything)
    for j in range(squared_norms.size):
        if (
            gram_row[j] ** 2 > brancher.squared_correlations[SETTINGS.n_neighbours - 1] * squared_norms[j]
            and j != centre
        ):
            _insert(
                brancher.squared_correlations,
                near,
                gram_row[j] ** 2 / squared_norms[j],
                signed_variable(j, gram_row[j]),
            )


@kernel
def _up_gain(
    multiplier: float, count: int, indicator_sum: float, enclosing_sum: float, indicator_curvature: float
) -> float:
    """Predict the gain from "one of these `count` is nonzero", when their relaxed indicators add up to `indicator_sum`.

    Among free variables (enclosing_sum < 0), that is the part of the multiplier which they do not yet pay. Inside an
    earlier set, it is what the rest of that set begin to pay, or the fit that they give up if that is less.
    """
    if enclosing_sum < 0.0:
        return multiplier * (1.0 - indicator_sum) / (1.0 + SETTINGS.free_size_discount * (count - 1))
    rest = max(enclosing_sum - indicator_sum, 1e-12)
    added_penalty = multiplier * (max(indicator_sum, 1.0) + rest - max(enclosing_sum, 1.0))
    added_penalty = (
        added_penalty
        * SETTINGS.rest_scale
        / (1.0 + SETTINGS.nested_size_discount * (count - 1))
        / rest**SETTINGS.rest_power
    )
    return (
        SETTINGS.nested_gain_fraction
        * added_penalty
        / (1.0 + SETTINGS.saturation * added_penalty / (indicator_curvature * rest**2))
    )


@kernel
def _recovered(
    brancher: Brancher, envelope: Envelope, squared_norms: Floats, node: SupportNode, c: Floats, near: Int32s
) -> float:
    """Return twice the loss that the best substitute wins back once the set is zero."""
    best = 0.0
    looked = 0
    for i in range(near.size):
        j = near[i] >> 1
        side = index_of(signed_variable(j, c[j] + brancher.c_changes[i]))
        if not brancher.in_set[i] and node.states[side] != ZERO:
            gradient = abs(brancher.c_changes[i])
            if node.x[j] == 0.0 and node.states[side] == FREE:
                gradient = max(abs(c[j] + brancher.c_changes[i]) - envelope.slope[side], 0.0)
            best = max(best, gradient * gradient / squared_norms[j])
            looked = looked + 1
            if looked == SETTINGS.n_substitutes:
                break
    return best


@kernel
def _best_around(
    brancher: Brancher, envelope: Envelope, gram: Gram, node: SupportNode, c: Floats, gap_to_cutoff: float, first: int
) -> Candidate:
    """Return the best set whose centre is the signed variable `first`, adding one neighbour at a time."""
    states = node.states
    x = node.x
    squared_norms = gram.diagonal
    c_changes = brancher.c_changes
    in_set = brancher.in_set
    centre = first >> 1
    if brancher.neighbours[centre, 0] == _UNKNOWN:
        _find_neighbours(brancher, gram, centre)
    state = states[index_of(first)]
    near = brancher.neighbours[centre]
    best = Candidate(0.0, 0)
    # Zeroing the set raises F by squared_change/2, before any other column moves.
    count = 1
    known = 0
    squared_change = x[centre] ** 2 * squared_norms[centre]
    indicator_sum = relaxed_indicator(envelope, x, centre)
    indicator_curvature = squared_norms[centre] * envelope.tangent[index_of(first)] ** 2
    while known < SETTINGS.n_neighbours and near[known] != _END:
        brancher.columns[known] = near[known] >> 1
        known += 1
    gram_row = _gram_row(gram, centre, brancher.columns[:known])
    for i in range(known):
        c_changes[i] = gram_row[brancher.columns[i]] * x[centre]
        in_set[i] = 0
    for last in range(-1, known):
        if last >= 0:
            variable = near[last] ^ (first & 1)
            j = near[last] >> 1
            if states[index_of(variable)] != state:
                continue
            in_set[last] = 1
            count = count + 1
            if x[j] != 0.0 and (variable == signed_variable(j, x[j]) or not node.signed[j]):
                squared_change += x[j] * (2.0 * c_changes[last] + x[j] * squared_norms[j])
                indicator_sum += relaxed_indicator(envelope, x, j)
                gram_row = _gram_row(gram, j, brancher.columns[last + 1 : known])
                for i in range(last + 1, known):
                    c_changes[i] += gram_row[near[i] >> 1] * x[j]
        if count > SETTINGS.small_set and count % 2 == 0:
            continue
        up_gain = _up_gain(
            envelope.multiplier,
            count,
            indicator_sum,
            brancher.set_indicator_sum[state] if state >= 0 else -1.0,
            indicator_curvature,
        )
        if up_gain <= 1e-9 * gap_to_cutoff:
            break
        recovered = min(_recovered(brancher, envelope, squared_norms, node, c, near[:known]), squared_change)
        down_gain = SETTINGS.down_gain_fraction * (squared_change - SETTINGS.substitute_fraction * recovered)
        score = min(down_gain / gap_to_cutoff, 1.0)
        score *= np.sqrt(np.sqrt(score)) * min(up_gain / gap_to_cutoff, SETTINGS.max_up_gain)
        if score > best.score:
            best = Candidate(score, last + 1)
    return best


@kernel
def choose_set(
    brancher: Brancher, envelope: Envelope, gram: Gram, node: SupportNode, c: Floats, gap_to_cutoff: float
) -> int:
    """Put the best set in brancher.chosen, its centre first. Return its size, or 0 if no set promises a gain.

    `c` is Aᵀu at the node's dual point u, and `gap_to_cutoff` is how far the node is from being pruned.
    """
    _find_centres(brancher, envelope, gram.diagonal, node)
    best = Candidate(0.0, 0)
    first = _END
    for centre in brancher.centres:
        if centre != _END:
            found = _best_around(brancher, envelope, gram, node, c, gap_to_cutoff, centre)
            if found.score > best.score:
                best = found
                first = centre
    if first == _END:
        return 0
    brancher.chosen[0] = first
    size = 1
    for neighbour in brancher.neighbours[first >> 1, : best.n_considered]:
        variable = neighbour ^ (first & 1)
        if node.states[index_of(variable)] == node.states[index_of(first)]:
            brancher.chosen[size] = variable
            size = size + 1
    return size

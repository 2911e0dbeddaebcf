"""Choose a set G of items to branch on: either a support has none of G, or it has at least one.

G lies among the free items or inside one cover, so covers stay disjoint. Any such choice is valid. With correlated
columns, zeroing one only moves its weight to a neighbour, so `choose_cover` weighs sets of neighbours by the gain that
it predicts for each child. It takes each on the side that points the same way: a cover of both signs could fit noise
with the differences of its members, for the price of one.
"""

from typing import Any, NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints, kernel
from brexbench.core.kernels.state import State, view
from brexbench.solvers.branch_and_bound.nodes.node import FREE, NONZERO, ZERO, Node, held, item_of, live, place
from brexbench.solvers.branch_and_bound.relax.envelope import Envelope, fill
from brexbench.solvers.branch_and_bound.relax.gram import Gram, row, row_from_data

# Sets are tried around this many of the heaviest columns, from this many of each one's most correlated neighbours.
_CENTRES, _NEIGHBOURS = 12, 24
# Below this correlation a neighbour cannot stand in for a column, and independent columns give sets of one.
_LEAST_CORRELATION = 0.25
# A column that pays its price in full is branched on only if no other is left.
_INTEGRAL_HANDICAP = 1e-12
_UNKNOWN = -2
_END = -1
# Past this size, every second size is tried; and this many neighbours outside a set are asked to stand in for it.
_SMALL_SET, _STAND_INS = 4, 4

# The predicted gains. These were fitted to tree sizes on random instances, and only steer the search.
_ZERO_SHARE = 0.18  # of the loss from zeroing a set, what remains once all other columns have adapted
_STAND_IN_SHARE = 0.9  # of what one stand-in could win back of that loss, what counts
_FREE_DILUTION, _COVER_DILUTION = 0.016, 0.15  # each further member weakens "one of these is nonzero" by this much
_REST_SHARE, _REST_POWER = 0.24, 0.2  # of the price that the rest of a cover begin to pay, what they cannot avoid
_COVER_SHARE, _YIELDING = 0.45, 5.0  # the gain in a cover, and how it saturates when the rest can give way cheaply
# A set scores (zero gain)^(5/4)·(nonzero gain). The latter counts up to this many gaps, as it is only a prediction.
_NONZERO_CAP = 2.0


class Candidate(NamedTuple):
    """A centre with those of its first `reach` neighbours that have its mark."""

    score: float
    reach: int


class Brancher(State):
    covering: bool
    neighbours: Any  # by column: the items nearest to its side 0, in order, up to _END; at first _UNKNOWN
    columns: Ints  # by neighbour
    closeness: Floats  # by neighbour
    c_changes: Floats  # by neighbour: what zeroing the set adds to its c
    taken: Ints  # by neighbour: whether it is in the set
    centres: Ints
    weights: Floats  # by centre
    cover_fill: Floats  # by cover
    chosen: Ints


def new_brancher(n: int, covering: bool) -> Brancher:
    neighbours = np.empty((n, _NEIGHBOURS), np.int32)
    neighbours[:, 0] = _UNKNOWN
    return Brancher(
        covering=covering,
        neighbours=neighbours,
        columns=np.zeros(_NEIGHBOURS, np.int64),
        closeness=np.zeros(_NEIGHBOURS),
        c_changes=np.zeros(_NEIGHBOURS),
        taken=np.zeros(_NEIGHBOURS, np.int64),
        centres=np.zeros(_CENTRES, np.int64),
        weights=np.zeros(_CENTRES),
        cover_fill=np.zeros(2 * n),
        chosen=np.zeros(_NEIGHBOURS + 1, np.int64),
    )


@kernel
def choose_variable(b: Brancher, env: Envelope, diagonal: Floats, node: Node) -> int:
    """Put the largest undecided column in b.chosen, preferring a fractional one. Return how many items that takes."""
    best = -1.0
    marks = node.marks
    column = 0
    for j in live(node):
        if marks[0, j] != NONZERO and marks[1, j] != NONZERO:
            score = node.x[j] ** 2 * diagonal[j]
            if fill(env, node.x, j) == 1.0:
                score *= _INTEGRAL_HANDICAP
            if not score <= best:
                best = score
                column = j
    item = item_of(column, node.x[column])
    item ^= marks[place(item)] == ZERO
    b.chosen[0] = item
    b.chosen[1] = item ^ 1
    return 2 if node.signed[column] and marks[0, column] == marks[1, column] == FREE else 1


@kernel
def _insert(scores: Floats, items: Any, score: float, item: int) -> None:
    """Insert into a list in falling order of score, dropping its last entry."""
    at = items.size - 1
    while at > 0 and scores[at - 1] < score:
        scores[at], items[at] = scores[at - 1], items[at - 1]
        at -= 1
    scores[at] = score
    items[at] = item


@kernel
def _find_centres(b: Brancher, env: Envelope, diagonal: Floats, node: Node) -> None:
    """List the undecided items with the most weight in Ax, and sum each cover's fill."""
    marks = node.marks
    x = node.x
    for item in held(node):
        b.cover_fill[max(marks[place(item)], 0)] = 0.0
    for i in range(_CENTRES):
        b.weights[i] = 0.0
        b.centres[i] = _END
    for j in live(node):
        item = item_of(j, x[j])
        mark = marks[place(item)]
        if (x[j] != 0.0) & (mark != NONZERO):
            share = fill(env, x, j)
            score = x[j] ** 2 * diagonal[j]
            if mark >= 0:
                b.cover_fill[mark] += share
            if score > b.weights[_CENTRES - 1] and (share < 1.0 or mark >= 0):
                _insert(b.weights, b.centres, score, item)


@view
def _links(gram: Gram, j: int, wanted: Ints) -> Floats:
    """Row j of H, by column. Only the `wanted` entries need be right."""
    if gram.windowed:
        row_from_data(gram, j, wanted, gram.scratch)
        return gram.scratch
    return row(gram, j)


@kernel
def _is_alone_in_window(gram: Gram, j: int) -> bool:
    """Whether no column there could be a neighbour."""
    least = _LEAST_CORRELATION**2 * gram.diagonal[j]
    count = 0
    for k in range(gram.width):
        count += gram.rows[gram.slot[j], k] ** 2 > least * gram.diagonal[gram.owner[k]]
    return count <= 1


@kernel
def _find_neighbours(b: Brancher, gram: Gram, centre: int) -> None:
    near = b.neighbours[centre]
    diagonal = gram.diagonal
    for i in range(_NEIGHBOURS):
        b.closeness[i] = _LEAST_CORRELATION**2 * diagonal[centre]
        near[i] = _END
    if gram.windowed and _is_alone_in_window(gram, centre):  # which spares a pass over A
        return
    links = _links(gram, centre, gram.everything)
    for j in range(diagonal.size):
        if links[j] ** 2 > b.closeness[_NEIGHBOURS - 1] * diagonal[j] and j != centre:
            _insert(b.closeness, near, links[j] ** 2 / diagonal[j], item_of(j, links[j]))


@kernel
def _nonzero_gain(price: float, count: int, share: float, cover_share: float, stiffness: float) -> float:
    """Predict the rise in the bound from "one of these `count` is nonzero", when their fill adds up to `share`.

    Among free columns (cover_share < 0) that is the unpaid part of the price. Inside a cover it is the price that the
    rest begin to pay, or the fit that they give up if that is less.
    """
    if cover_share < 0.0:
        return price * (1.0 - share) / (1.0 + _FREE_DILUTION * (count - 1))
    rest = max(cover_share - share, 1e-12)
    due = price * (max(share, 1.0) + rest - max(cover_share, 1.0))
    due = due * _REST_SHARE / (1.0 + _COVER_DILUTION * (count - 1)) / rest**_REST_POWER
    return _COVER_SHARE * due / (1.0 + _YIELDING * due / (stiffness * rest**2))


@kernel
def _recovered(b: Brancher, env: Envelope, diagonal: Floats, node: Node, c: Floats, near: Any) -> float:
    """Twice the loss that the best stand-in wins back once the set is zero."""
    best = 0.0
    looked = 0
    for i in range(near.size):
        j = near[i] >> 1
        side = place(item_of(j, c[j] + b.c_changes[i]))
        if not b.taken[i] and node.marks[side] != ZERO:
            gradient = abs(b.c_changes[i])
            if node.x[j] == 0.0 and node.marks[side] == FREE:
                gradient = max(abs(c[j] + b.c_changes[i]) - env.slope[side], 0.0)
            best = max(best, gradient * gradient / diagonal[j])
            looked = looked + 1
            if looked == _STAND_INS:
                break
    return best


@kernel
def _best_around(b: Brancher, env: Envelope, gram: Gram, node: Node, c: Floats, gap: float, first: int) -> Candidate:
    marks = node.marks
    x = node.x
    diagonal = gram.diagonal
    c_changes = b.c_changes
    taken = b.taken
    centre = first >> 1
    if b.neighbours[centre, 0] == _UNKNOWN:
        _find_neighbours(b, gram, centre)
    mark = marks[place(first)]
    near = b.neighbours[centre]
    best = Candidate(0.0, 0)
    # Zeroing the set raises F by energy/2, before any other column moves.
    count = 1
    known = 0
    energy = x[centre] ** 2 * diagonal[centre]
    share = fill(env, x, centre)
    stiffness = diagonal[centre] * env.knee[place(first)] ** 2
    while known < _NEIGHBOURS and near[known] != _END:
        b.columns[known] = near[known] >> 1
        known += 1
    links = _links(gram, centre, b.columns[:known])
    for i in range(known):
        c_changes[i] = links[b.columns[i]] * x[centre]
        taken[i] = 0
    for last in range(-1, known):
        if last >= 0:
            item = near[last] ^ (first & 1)
            j = near[last] >> 1
            if marks[place(item)] != mark:
                continue
            taken[last] = 1
            count = count + 1
            if x[j] != 0.0 and (item == item_of(j, x[j]) or not node.signed[j]):
                energy += x[j] * (2.0 * c_changes[last] + x[j] * diagonal[j])
                share += fill(env, x, j)
                links = _links(gram, j, b.columns[last + 1 : known])
                for i in range(last + 1, known):
                    c_changes[i] += links[near[i] >> 1] * x[j]
        if count > _SMALL_SET and count % 2 == 0:
            continue
        gain = _nonzero_gain(env.price, count, share, b.cover_fill[mark] if mark >= 0 else -1.0, stiffness)
        if gain <= 1e-9 * gap:
            break
        recovered = min(_recovered(b, env, diagonal, node, c, near[:known]), energy)
        zero_gain = _ZERO_SHARE * (energy - _STAND_IN_SHARE * recovered)
        score = min(zero_gain / gap, 1.0)
        score *= np.sqrt(np.sqrt(score)) * min(gain / gap, _NONZERO_CAP)
        if score > best.score:
            best = Candidate(score, last + 1)
    return best


@kernel
def choose_cover(b: Brancher, env: Envelope, gram: Gram, node: Node, c: Floats, gap: float) -> int:
    """Put the best set in b.chosen, its centre first, and return its size; 0 if no set promises a gain."""
    _find_centres(b, env, gram.diagonal, node)
    best = Candidate(0.0, 0)
    first = _END
    for centre in b.centres:
        if centre != _END:
            found = _best_around(b, env, gram, node, c, gap, centre)
            if found.score > best.score:
                best = found
                first = centre
    if first == _END:
        return 0
    b.chosen[0] = first
    size = 1
    for neighbour in b.neighbours[first >> 1, : best.reach]:
        item = neighbour ^ (first & 1)
        if node.marks[place(item)] == node.marks[place(first)]:
            b.chosen[size] = item
            size = size + 1
    return size

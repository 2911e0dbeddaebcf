"""Choose a set G to branch on: either all of G is zero, or at least one of G is nonzero.

G lies among the free columns or inside one group, so groups stay disjoint. Any such choice is valid. With correlated
columns, zeroing one only moves its weight to a neighbour, so `choose_group` weighs sets of neighbours by the gain that
it predicts for each child.
"""

from typing import Any

import numpy as np

from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.kernels.state import State
from brexbench.search.tree.envelope import Envelope, fill
from brexbench.search.tree.gram import Gram, row
from brexbench.search.tree.node import FREE, NONZERO, ZERO, Node, held, live

# Sets are tried around this many of the heaviest columns, from this many of each one's most correlated neighbours.
_CENTRES, _NEIGHBOURS = 12, 24
# Below this correlation a neighbour cannot stand in for a column, and independent columns give sets of one.
_LEAST_CORRELATION = 0.25
# A column that pays its price in full is branched on only if no other is left.
_WHOLE_HANDICAP = 1e-12
_UNKNOWN, _END = -2, -1
# Past this size, every second size is tried; and this many neighbours outside a set are asked to stand in for it.
_SMALL_SET, _STAND_INS = 4, 4

# The predicted gains. These were fitted to tree sizes on random instances, and only steer the search.
_ZERO_SHARE = 0.22  # of the loss from zeroing a set, what remains once all other columns have adapted
_LEAST_LOSS = 0.01  # of that loss, what one stand-in cannot win back
_FREE_DILUTION, _GROUP_DILUTION = 0.03, 0.12  # each further member weakens "one of these is nonzero" by this much
_REST_SHARE, _REST_POWER = 0.3, 0.3  # of the price that the rest of a group begin to pay, what they cannot avoid
_GROUP_SHARE, _YIELDING = 0.65, 6.0  # the gain in a group, and how it saturates when the rest can give way cheaply


class Brancher(State):
    grouping: bool
    neighbours: Any  # by column: its most correlated columns in order, ended by _END; _UNKNOWN first at the start
    closeness: Floats  # by neighbour
    pulls: Floats  # by neighbour: what zeroing the set adds to its c
    taken: Ints  # by neighbour: whether it is in the set
    centres: Ints
    weights: Floats  # by centre
    group_fill: Floats  # by group
    chosen: Ints


def new_brancher(n: int, grouping: bool) -> Brancher:
    neighbours = np.empty((n, _NEIGHBOURS), np.int32)
    neighbours[:, 0] = _UNKNOWN
    return Brancher(
        grouping=grouping, neighbours=neighbours, closeness=np.zeros(_NEIGHBOURS), pulls=np.zeros(_NEIGHBOURS),
        taken=np.zeros(_NEIGHBOURS, np.int64), centres=np.zeros(_CENTRES, np.int64), weights=np.zeros(_CENTRES),
        group_fill=np.zeros(n), chosen=np.zeros(_NEIGHBOURS + 1, np.int64),
    )  # fmt: skip


@kernel
def choose_variable(b: Brancher, env: Envelope, diagonal: Floats, node: Node) -> int:
    """Put the largest undecided column in b.chosen, preferring a fractional one. Return 0 if all are decided."""
    best = -1.0
    for j in live(node):
        if node.marks[j] != NONZERO:
            score = node.x[j] ** 2 * diagonal[j]
            if fill(env, node.x, j) == 1.0:
                score *= _WHOLE_HANDICAP
            if not score <= best:
                best, b.chosen[0] = score, j
    return int(best >= 0.0)


@kernel
def _insert(scores: Floats, items: Any, score: float, item: int) -> None:
    """Insert into a list in falling order of score, dropping its last entry."""
    at = items.size - 1
    while at > 0 and scores[at - 1] < score:
        scores[at], items[at] = scores[at - 1], items[at - 1]
        at -= 1
    scores[at], items[at] = score, item


@kernel
def _find_centres(b: Brancher, env: Envelope, diagonal: Floats, node: Node) -> None:
    """List the undecided columns with the most weight in Ax, and sum each group's fill."""
    marks, x = node.marks, node.x
    for j in held(node):
        if marks[j] >= 0:
            b.group_fill[marks[j]] = 0.0
    for i in range(_CENTRES):
        b.weights[i], b.centres[i] = 0.0, _END
    for j in live(node):
        if x[j] != 0.0 and marks[j] != NONZERO:
            share, score = fill(env, x, j), x[j] ** 2 * diagonal[j]
            if marks[j] >= 0:
                b.group_fill[marks[j]] += share
            if score > b.weights[_CENTRES - 1] and (share < 1.0 or marks[j] >= 0):
                _insert(b.weights, b.centres, score, j)


@kernel
def _find_neighbours(b: Brancher, gram: Gram, centre: int) -> None:
    near, links, diagonal = b.neighbours[centre], row(gram, centre), gram.diagonal
    for i in range(_NEIGHBOURS):
        b.closeness[i], near[i] = _LEAST_CORRELATION**2 * diagonal[centre], _END
    for j in range(diagonal.size):
        if links[j] ** 2 > b.closeness[_NEIGHBOURS - 1] * diagonal[j] and j != centre:
            _insert(b.closeness, near, links[j] ** 2 / diagonal[j], j)


@kernel
def _nonzero_gain(price: float, count: int, share: float, group_share: float, stiffness: float) -> float:
    """Predict the rise in the bound from "one of these `count` is nonzero", when their fill adds up to `share`.

    Among free columns (group_share < 0) that is the unpaid part of the price. Inside a group it is the price that the
    rest begin to pay, or the fit that they give up if that is less.
    """
    if group_share < 0.0:
        return price * (1.0 - share) / (1.0 + _FREE_DILUTION * (count - 1))
    rest = max(group_share - share, 1e-12)
    due = price * (max(share, 1.0) + rest - max(group_share, 1.0))
    due = due * _REST_SHARE / (1.0 + _GROUP_DILUTION * (count - 1)) / rest**_REST_POWER
    return _GROUP_SHARE * due / (1.0 + _YIELDING * due / (stiffness * rest**2))


@kernel
def _recovered(b: Brancher, env: Envelope, diagonal: Floats, node: Node, c: Floats, near: Any) -> float:
    """Twice the loss that the best stand-in wins back once the set is zero."""
    best, looked = 0.0, 0
    for i in range(near.size):
        j = near[i]
        if not b.taken[i] and node.marks[j] != ZERO:
            force = abs(b.pulls[i])
            if node.x[j] == 0.0 and node.marks[j] == FREE:
                force = max(abs(c[j] + b.pulls[i]) - env.slope[int(c[j] + b.pulls[i] < 0.0), j], 0.0)
            best, looked = max(best, force * force / diagonal[j]), looked + 1
            if looked == _STAND_INS:
                break
    return best


@kernel
def choose_group(b: Brancher, env: Envelope, gram: Gram, node: Node, c: Floats, gap: float) -> int:
    """Put the best set in b.chosen, its centre first, and return its size; 0 if no set promises a gain."""
    marks, x, diagonal, pulls, taken = node.marks, node.x, gram.diagonal, b.pulls, b.taken
    _find_centres(b, env, diagonal, node)
    best, size = 0.0, 0
    for centre in b.centres:
        if centre == _END:
            break
        if b.neighbours[centre, 0] == _UNKNOWN:
            _find_neighbours(b, gram, centre)
        mark, near, links = marks[centre], b.neighbours[centre], row(gram, centre)
        # Zeroing the set raises F by energy/2, before any other column moves.
        count, known, energy, share = 1, 0, x[centre] ** 2 * diagonal[centre], fill(env, x, centre)
        stiffness = diagonal[centre] * env.knee[int(x[centre] < 0.0), centre] ** 2
        while known < _NEIGHBOURS and near[known] != _END:
            pulls[known], taken[known] = links[near[known]] * x[centre], 0
            known += 1
        for last in range(-1, known):
            if last >= 0:
                j = near[last]
                if marks[j] != mark:
                    continue
                taken[last], count = 1, count + 1
                if x[j] != 0.0:
                    energy += x[j] * (2.0 * pulls[last] + x[j] * diagonal[j])
                    share += fill(env, x, j)
                    links = row(gram, j)
                    for i in range(last + 1, known):
                        pulls[i] += links[near[i]] * x[j]
            if count > _SMALL_SET and count % 2 == 0:
                continue
            gain = _nonzero_gain(env.price, count, share, b.group_fill[mark] if mark >= 0 else -1.0, stiffness)
            if gain <= 1e-9 * gap:
                break
            lost = max(energy - _recovered(b, env, diagonal, node, c, near[:known]), _LEAST_LOSS * energy)
            zero_gain = min(_ZERO_SHARE * lost, gap)
            score = zero_gain * np.sqrt(np.sqrt(zero_gain)) * min(gain, gap)
            if score > best:
                best, size, b.chosen[0] = score, 1, centre
                for i in range(last + 1):
                    if taken[i]:
                        b.chosen[size] = near[i]
                        size += 1
    return size

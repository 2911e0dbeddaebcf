"""Choose a set G to branch on: either all of G is zero, or at least one of G is nonzero.

G lies among the free coordinates or inside one group, so groups stay disjoint. Any such choice is valid. With
correlated columns, zeroing one only moves its weight to a neighbour, so `choose_group` weighs sets of neighbours by
the gain that it predicts for each child.
"""

from typing import Any, NamedTuple

import numpy as np

from brexbench.kernels.jit import Floats, Ints, kernel
from brexbench.kernels.matrix import Matrix
from brexbench.search.tree.active_set import fetch
from brexbench.search.tree.state import FREE, NEIGHBOURS, NONZERO, ZERO, Envelope, Gram, Node

_CENTRES = 12
_LEAST_CORRELATION = 0.25


class Brancher(NamedTuple):
    neighbours: Any  # by column: its most correlated columns in order, ended by −1; −2 first if not yet known
    chosen: Ints
    centres: Ints
    scores: Floats
    pulls: Floats
    taken: Ints


def brancher(size: int) -> Brancher:
    neighbours = np.empty((size, NEIGHBOURS), np.int32)
    neighbours[:, 0] = -2
    ints, floats = np.zeros((3, NEIGHBOURS + 1), np.int64), np.zeros((2, NEIGHBOURS + 1))
    return Brancher(neighbours, ints[0], ints[1], floats[0], floats[1], ints[2])


@kernel
def fill(knee: Floats, x: Floats, j: int) -> float:
    """The share of λ0 that the envelope charges for x_j: the relaxed indicator, in [0, 1]."""
    return min(abs(x[j]) / knee[int(x[j] < 0.0), j], 1.0) if x[j] != 0.0 else 0.0


@kernel
def choose_variable(env: Envelope, diagonal: Floats, node: Node, b: Brancher, now: Any) -> int:
    """Put the largest undecided coordinate in b.chosen, preferring a fractional one. Return 0 if all are decided."""
    best = -1.0
    for j in node.live[: now.live]:
        if node.marks[j] != NONZERO:
            score = node.x[j] ** 2 * diagonal[j]
            if fill(env.knee, node.x, j) == 1.0:
                score *= 1e-12
            if score > best:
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
def _find_centres(env: Envelope, diagonal: Floats, node: Node, b: Brancher, now: Any) -> None:
    """List the undecided coordinates with the most weight in Ax, and sum each group's fill into node.mass."""
    marks, x, centres = node.marks, node.x, b.centres[:_CENTRES]
    for j in node.held[: now.held]:
        if marks[j] >= 0:
            node.mass[marks[j]] = 0.0
    for i in range(_CENTRES):
        b.scores[i], centres[i] = 0.0, -1
    for j in node.live[: now.live]:
        if x[j] != 0.0 and marks[j] != NONZERO:
            share, score = fill(env.knee, x, j), x[j] ** 2 * diagonal[j]
            if marks[j] >= 0:
                node.mass[marks[j]] += share
            if score > b.scores[_CENTRES - 1] and (share < 1.0 or marks[j] >= 0):
                _insert(b.scores, centres, score, j)


@kernel
def _nonzero_gain(lambda0: float, count: int, share: float, group_share: float, stiffness: float) -> float:
    """Predict the rise in the bound from "one of these `count` is nonzero", when their fill adds up to `share`.

    Among free coordinates (group_share < 0) that is the unpaid part of λ0. Inside a group it is the price that the
    rest begin to pay, or the fit that they give up if that is less. The constants were fitted to tree sizes on
    random instances, and only steer the search.
    """
    if group_share < 0.0:
        return lambda0 * (1.0 - share) / (1.0 + 0.03 * (count - 1))
    rest = max(group_share - share, 1e-12)
    price = lambda0 * (max(share, 1.0) + rest - max(group_share, 1.0)) * 0.3 / (1.0 + 0.12 * (count - 1)) / rest**0.3
    return 0.65 * price / (1.0 + 6.0 * price / (stiffness * rest**2))


@kernel
def choose_group(A: Matrix, env: Envelope, gram: Gram, node: Node, b: Brancher, now: Any) -> int:
    """Put the best set in b.chosen, its centre first, and return its size; 0 if no set promises a gain."""
    marks, x, c, diagonal, pulls, taken = node.marks, node.x, node.c, gram.diagonal, b.pulls, b.taken
    _find_centres(env, diagonal, node, b, now)
    gap, best, size = now.cutoff - now.bound, 0.0, 0
    for centre in b.centres[:_CENTRES]:
        if centre < 0:
            break
        mark, near, row = marks[centre], b.neighbours[centre], gram.rows[fetch(A, gram, now, centre)]
        if near[0] == -2:
            for i in range(NEIGHBOURS):
                b.scores[i], near[i] = _LEAST_CORRELATION**2 * diagonal[centre], -1
            for j in range(x.size):
                if row[j] ** 2 > b.scores[NEIGHBOURS - 1] * diagonal[j] and j != centre:
                    _insert(b.scores, near, row[j] ** 2 / diagonal[j], j)
        # Zeroing the set raises F by energy/2 and adds pulls[i] to the c of neighbour i, which wins some of it back.
        count, known, energy, share = 1, 0, x[centre] ** 2 * diagonal[centre], fill(env.knee, x, centre)
        stiffness = diagonal[centre] * env.knee[int(x[centre] < 0.0), centre] ** 2
        while known < NEIGHBOURS and near[known] >= 0:
            pulls[known], taken[known] = row[near[known]] * x[centre], 0
            known += 1
        for last in range(-1, known):
            if last >= 0:
                j = near[last]
                if marks[j] != mark:
                    continue
                taken[last], count = 1, count + 1
                if x[j] != 0.0:
                    energy += x[j] * (2.0 * pulls[last] + x[j] * diagonal[j])
                    share += fill(env.knee, x, j)
                    row = gram.rows[fetch(A, gram, now, j)]
                    for i in range(last + 1, known):
                        pulls[i] += row[near[i]] * x[j]
            if count > 4 and count % 2 == 0:
                continue
            gain = _nonzero_gain(env.lambda0[centre], count, share, node.mass[mark] if mark >= 0 else -1.0, stiffness)
            if gain <= 1e-9 * gap:
                break
            recovered, looked = 0.0, 0
            for i in range(known):
                j = near[i]
                if not taken[i] and marks[j] != ZERO:
                    force = abs(pulls[i])
                    if x[j] == 0.0 and marks[j] == FREE:
                        force = max(abs(c[j] + pulls[i]) - env.slope[int(c[j] + pulls[i] < 0.0), j], 0.0)
                    recovered, looked = max(recovered, force * force / diagonal[j]), looked + 1
                    if looked == 4:
                        break
            zero_gain = min(0.22 * max(energy - recovered, 0.01 * energy), gap)
            score = zero_gain * np.sqrt(np.sqrt(zero_gain)) * min(gain, gap)
            if score > best:
                best, size, b.chosen[0] = score, 1, centre
                for i in range(last + 1):
                    if taken[i]:
                        b.chosen[size] = near[i]
                        size += 1
    return size

"""Predict the change in J0 for every add, drop and swap at a fitted support.

With K the inverse Hessian on the coefficients inside the box, adding j gains max over the box of c_j·t − s_j·t²/2,
where s_j is the Schur complement of column j. Dropping i changes every c_j and s_j by a rank-one term. The prediction
is exact for `ls` while no bound changes state, and second-order otherwise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brexbench.core.design import Design, Separable
from brexbench.core.kernels import cholesky
from brexbench.core.kernels.jit import Floats, Ints, entry, kernel
from brexbench.core.kernels.vectors import dot
from brexbench.core.numerics import deadline
from brexbench.solvers.local_search.fit import Fit

NONE = -1
NOTHING = np.empty(0, np.int64)
# The moves that are refitted before a support counts as a local minimum. Later ones almost never succeed.
CANDIDATES = 12
# The memory for cached rows of AᵀWA. It holds all of them for up to 4,300 columns.
_CACHE_BYTES = 150e6
# A multiplication in a sparse product takes as long as this many in a dense one.
_SPARSE_WORK = 20
# A Schur complement below this share of its diagonal entry is rounding noise. _TINY keeps a zero column finite.
_NOISE, _TINY = 1e-11, 1e-150


class Move(NamedTuple):
    change: float  # predicted, in J0
    dropped: int  # a position in the support, or NONE
    added: int  # a column, or NONE


class _Drops(NamedTuple):
    """Dropping position i costs cost[i], and adds c_change[i]·link to c and slack[i]·link² to s; link = mix[i]·rows."""

    cost: Floats
    c_change: Floats
    slack: Floats  # 0 for a coefficient on a bound
    mix: Floats
    hessian: Floats
    factor: Floats
    order: Ints  # the factor's variables
    solved: Floats  # scratch


class _Columns(NamedTuple):
    """An entry for each column."""

    diagonal: Floats  # of AᵀWA
    c: Floats
    schur: Floats
    price: Floats  # λ0, or ∞ where it may not be added
    change: Floats  # scratch: of adding it, after one drop
    merit: Floats  # the lowest change of any move that adds it


class _Ranking(NamedTuple):
    """The best moves, in order."""

    change: Floats
    dropped: Ints
    added: Ints


@entry
def _predict_drops(separable: Separable, rows: Floats, at: _Columns, support: Ints, x: Floats, out: _Drops) -> None:
    """A coefficient inside the box has its row of K as its mix.

    One on a bound is dropped by moving it to 0 while those inside follow, so its mix is its row of I − HK.
    """
    mix = out.mix
    H = out.hessian
    order = out.order
    n = 0
    for i, j in enumerate(support):
        for other in range(x.size):
            H[i, other] = rows[i, support[other]]
            mix[i, other] = 0.0
        H[i, i] += separable.lambda2[j] + _NOISE * at.diagonal[j] + _TINY
        if separable.lower[j] < x[i] < separable.upper[j]:
            for place in range(n):
                out.solved[place] = H[i, order[place]]
            cholesky.append(out.factor, out.solved[:n], H[i, i])
            order[n] = i
            n += 1
    solved = out.solved[:n]
    for i, j in enumerate(support):
        inside = separable.lower[j] < x[i] < separable.upper[j]
        for place in range(n):
            solved[place] = 1.0 * (order[place] == i) if inside else -H[i, order[place]]
        cholesky.forward(out.factor, solved)
        cholesky.backward(out.factor, solved)
        mix[i, i] = 1.0
        for place in range(n):
            mix[i, order[place]] = solved[place]
        if inside:
            slack = 1.0 / mix[i, i]
            cost = slack * x[i] ** 2 / 2
            c_change = slack * x[i]
        else:
            cost = x[i] * (at.c[j] - separable.lambda2[j] * x[i] + x[i] / 2 * dot(mix[i], H[i]))
            c_change = x[i]
            slack = 0.0
        out.cost[i] = cost - separable.lambda0[j]
        out.c_change[i] = c_change
        out.slack[i] = slack


@kernel
def _set_schur(separable: Separable, rows: Floats, links: Floats, drops: _Drops, at: _Columns) -> None:
    schur = at.schur
    diagonal = at.diagonal
    for j in range(schur.size):
        schur[j] = diagonal[j] + separable.lambda2[j]
    for i in range(links.shape[0]):
        if drops.slack[i] != 0.0:
            row = rows[i]
            link = links[i]
            for j in range(schur.size):
                schur[j] -= row[j] * link[j]
    for j in range(schur.size):
        schur[j] = max(schur[j], _NOISE * diagonal[j] + _TINY)


@kernel
def _insert(best: _Ranking, change: float, dropped: int, added: int) -> None:
    at = best.change.size - 1
    if change < best.change[at]:
        while at > 0 and best.change[at - 1] > change:
            best.change[at], best.dropped[at], best.added[at] = (
                best.change[at - 1],
                best.dropped[at - 1],
                best.added[at - 1],
            )
            at -= 1
        best.change[at] = change
        best.dropped[at] = dropped
        best.added[at] = added


@entry
def _rank(
    separable: Separable,
    rows: Floats,
    links: Floats,
    drops: _Drops,
    at: _Columns,
    best: _Ranking,
    adds: bool,
    varied: bool,
) -> None:
    """Keep the moves of lowest predicted change in `best`. If `varied`, keep only one for each dropped position."""
    _set_schur(separable, rows, links, drops, at)
    lower = separable.lower
    upper = separable.upper
    c = at.c
    schur = at.schur
    price = at.price
    change = at.change
    merit = at.merit
    for i in range(NONE if adds else 0, links.shape[0]):
        cost, c_change, slack = (0.0, 0.0, 0.0) if i == NONE else (drops.cost[i], drops.c_change[i], drops.slack[i])
        link = c if i == NONE else links[i]
        worst = best.change[-1]
        hopeful = 0
        for j in range(c.size):
            c_after = c[j] + c_change * link[j]
            schur_after = schur[j] + slack * link[j] ** 2
            t = min(max(c_after / schur_after, lower[j]), upper[j])
            change[j] = cost + price[j] - t * (c_after - 0.5 * schur_after * t)
            hopeful += change[j] < worst
        for j in range(merit.size):
            merit[j] = min(merit[j], change[j])
        lowest = np.inf if i == NONE else cost
        partner = NONE
        for j in range(c.size if hopeful else 0):
            if varied and i != NONE:
                if change[j] < lowest:
                    lowest = change[j]
                    partner = j
            elif change[j] < worst:
                _insert(best, change[j], i, j)
        _insert(best, lowest, i, partner)


def apply(at: Fit, moves: Sequence[Move]) -> tuple[list[int], list[float]]:
    """The support after these moves, and coefficients to start its fit from."""
    support = at.support.tolist()
    start = at.coefficients.tolist()
    for position in sorted((move.dropped for move in moves if move.dropped != NONE), reverse=True):
        del support[position], start[position]
    added = [move.added for move in moves if move.added != NONE]
    return support + added, start + [0.0] * len(added)


def _mixed(mix: Floats, rows: Floats) -> Floats:
    """mix·rows."""
    out = np.empty((len(mix), rows.shape[1]))
    for part in deadline.parts(len(mix), rows.size + deadline.PASS_WORK * rows.shape[1]):
        np.matmul(mix[part], rows, out=out[part])
    return out


class Neighbourhood:
    """Ranks moves from cached rows of AᵀWA. W is f″ at some recent fit, so most moves need only one new row.

    For a large model it obeys any `deadline`.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        loss = design.loss
        n = design.size
        self._rows: dict[int, Floats] = {}
        self._row_work = (
            design.matrix.values.size * (1 if design.matrix.dense else _SPARSE_WORK) + deadline.PASS_WORK * n
        )
        self._weights = loss.weights
        self._prices = np.where(design.usable, design.separable.lambda0, np.inf)
        diagonal = design.squares(loss.weights) if np.ptp(loss.weights) else loss.weights[0] * design.norms**2
        self._columns = _Columns(
            diagonal=diagonal,
            c=np.empty(n),
            schur=np.empty(n),
            price=np.empty(n),
            change=np.empty(n),
            merit=np.empty(0),
        )
        self._correlations = design.correlations(loss.weights * loss.y) if loss.quadratic else None

    def reweight(self, at: Fit, drift: float) -> bool:
        """Take W from a fit, if that changes it by more than the fraction `drift`."""
        if self._correlations is not None:
            return False
        expected = self.design.loss.expected_curvature(self.design.times(at.point(self.design.size)))
        weights = at.curvature if expected is None else expected
        if np.abs(weights - self._weights).sum() <= drift * weights.sum():
            return False
        self._weights = weights
        self._rows = {}
        self._columns.diagonal[:] = self.design.squares(weights)
        return True

    def _gram_rows(self, indices: Ints) -> Floats:
        wanted = indices.tolist()
        missing = [j for j in wanted if j not in self._rows]
        if missing:
            if (len(self._rows) - len(wanted)) * 8 * self.design.size > _CACHE_BYTES:
                self._rows = {j: self._rows[j] for j in wanted if j in self._rows}
            block = np.empty((len(missing), self.design.size))
            for part in deadline.parts(len(missing), self._row_work):
                block[part] = self.design.correlations(self.design.columns(np.array(missing[part])) * self._weights)
            if len(missing) == len(wanted):  # a wide problem's first rows, of which a copy would be large
                self._rows.update(zip(missing, block, strict=True))
                return block
            self._rows.update(zip(missing, map(np.array, block), strict=True))
        return np.array([self._rows[j] for j in wanted]).reshape(len(wanted), self.design.size)

    def _drops(self, at: Fit) -> tuple[Floats, _Drops]:
        """The support's rows of AᵀWA, and the effects of its drops. Sets c."""
        design = self.design
        k = at.support.size
        rows = self._gram_rows(at.support)
        if self._correlations is None:
            self._columns.c[:] = design.correlations(at.residual)
        else:
            np.subtract(self._correlations, at.coefficients @ rows, out=self._columns.c)
        short = np.empty((4, k))
        square = np.empty((3, k, k))
        drops = _Drops(
            cost=short[0],
            c_change=short[1],
            slack=short[2],
            solved=short[3],
            mix=square[0],
            hessian=square[1],
            factor=square[2],
            order=np.empty(k, np.int64),
        )
        _predict_drops(design.separable, rows, self._columns, at.support, at.coefficients, drops)
        if design.always.size:
            drops.cost[~design.penalised[at.support]] = np.inf
        return rows, drops

    def drop_costs(self, at: Fit) -> Floats:
        """The predicted rise in the loss from dropping each position; infinite for those that stay."""
        return self._drops(at)[1].cost + self.design.lambda0

    def extreme_correlations(self, at: Fit) -> tuple[Floats, Floats]:
        """The highest and the lowest c of each column, at this fit or as predicted after any drop."""
        rows, drops = self._drops(at)
        changes = _mixed((drops.c_change[:, None] * drops.mix)[self.design.penalised[at.support]], rows)
        c = self._columns.c
        return c + changes.max(axis=0, initial=0.0), c + changes.min(axis=0, initial=0.0)

    def _ranking(self, at: Fit, banned: Ints, columns: _Columns, ceiling: float, count: int, adds: bool) -> _Ranking:
        rows, drops = self._drops(at)
        columns.price[:] = self._prices
        columns.price[at.support] = columns.price[banned] = np.inf
        best = _Ranking(
            change=np.full(count, ceiling), dropped=np.empty(count, np.int64), added=np.empty(count, np.int64)
        )
        _rank(self.design.separable, rows, _mixed(drops.mix, rows), drops, columns, best, adds, count > CANDIDATES)
        return best

    def ranked(self, at: Fit, banned: Ints, ceiling: float, adds: bool = True, count: int = CANDIDATES) -> list[Move]:
        """The most promising moves whose predicted change is below `ceiling`.

        More than CANDIDATES are for making at once, so no two of them drop the same position.
        """
        best = self._ranking(at, banned, self._columns, ceiling, count, adds)
        moves = zip(best.change.tolist(), best.dropped.tolist(), best.added.tolist(), strict=True)
        return [Move(*move) for move in moves if move[0] < ceiling]

    def merits(self, at: Fit) -> Floats:
        """For each column, the lowest predicted change of any move that adds it."""
        columns = self._columns._replace(merit=np.full(self.design.size, np.inf))
        self._ranking(at, NOTHING, columns, -np.inf, 1, True)
        return columns.merit

"""Predict the change in the objective J0 for every add, drop and swap move at a fitted support.

The predictions come from a quadratic model of the loss, as in stepwise regression. Its Hessian is AᵀWA plus the ridge
term, where W holds the second derivative of the loss in each row. Let c_j be the correlation of column j with the
residual, and s_j the Schur complement of column j with respect to the support's coefficients inside the box. Adding j
lowers the loss by the maximum of c_j·t − s_j·t²/2 over t in the box. Dropping a column changes every c_j and s_j by a
rank-one term, which gives the swaps.

The prediction is exact for least squares if no other coefficient reaches or leaves a bound. For the other losses it is
correct to second order.

This is part of the local search over supports, behind the solver `swap`. A `Design` is the whole problem after centring
and scaling, and its `separable` part holds the penalties and the box. Its `usable` columns are those that can change a
fit, and its `penalised` ones count toward the size. Numba compiles the functions marked `@kernel` or `@entry`.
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


class MoveSettings(NamedTuple):
    """The tuning settings of the ranking of moves."""

    # This many moves are refitted before a support counts as a local minimum. Later ones almost never succeed.
    n_candidates: int = 12
    # The memory for cached rows of AᵀWA. It holds all of them for up to 4,300 columns.
    cache_bytes: float = 150e6
    # A multiplication in a sparse product takes as long as this many in a dense one. This spaces checks of the clock.
    sparse_work_factor: int = 20
    # A Schur complement below this fraction of its diagonal entry is rounding error, and is raised to it.
    min_relative_pivot: float = 1e-11
    # This is added to every pivot, so that a column of zeros causes no division by zero.
    min_pivot: float = 1e-150


SETTINGS = MoveSettings()
NONE = -1  # in a move, stands for no dropped column or no added column
NO_COLUMNS = np.empty(0, np.int64)


class Move(NamedTuple):
    change: float  # the predicted change in J0
    dropped: int  # a position in the support, or NONE
    added: int  # a column, or NONE


class _DropEffects(NamedTuple):
    """The predicted effects of dropping each position i of the support, and the work arrays that compute them.

    The support's coefficients move along direction[i]. Let the coupling be that direction times the support's rows of
    AᵀWA. Then each c_j grows by c_change[i]·coupling_j, and each s_j by schur_change[i]·coupling_j².
    """

    cost: Floats  # the change in J0
    c_change: Floats
    schur_change: Floats  # 0 for a coefficient on a bound
    direction: Floats
    hessian: Floats  # on the support
    factor: Floats  # the Cholesky factor of the Hessian of the coefficients inside the box
    order: Ints  # the positions of those coefficients in the support
    solved: Floats  # a work array for triangular solves


class _ColumnArrays(NamedTuple):
    """Arrays with an entry for each column of the design."""

    diagonal: Floats  # of AᵀWA
    c: Floats  # the correlation with the residual
    schur: Floats
    lambda0: Floats  # ∞ for a column that may not be added
    change: Floats  # a work array: the change in J0 from adding the column after one particular drop
    best_change: Floats  # the lowest change in J0 of any move that adds the column; empty if that is not wanted


class _Ranking(NamedTuple):
    """The best moves so far, in increasing order of their predicted change. The fields are those of `Move`."""

    change: Floats
    dropped: Ints
    added: Ints


@entry
def _predict_drops(
    separable: Separable, rows: Floats, columns: _ColumnArrays, support: Ints, x: Floats, out: _DropEffects
) -> None:
    """Fill `out` for the coefficients x on `support`, whose rows of AᵀWA are `rows`.

    Let H be the Hessian on the support, and K the inverse of its part for the coefficients inside the box. Such a
    coefficient has its row of K as its direction. One on a bound is moved to 0 while those inside the box stay optimal,
    so its direction is its row of I − HK.
    """
    direction = out.direction
    H = out.hessian
    order = out.order
    n_inside = 0
    for i, j in enumerate(support):
        for other in range(x.size):
            H[i, other] = rows[i, support[other]]
            direction[i, other] = 0.0
        H[i, i] += separable.lambda2[j] + SETTINGS.min_relative_pivot * columns.diagonal[j] + SETTINGS.min_pivot
        if separable.lower[j] < x[i] < separable.upper[j]:
            for place in range(n_inside):
                out.solved[place] = H[i, order[place]]
            cholesky.append(out.factor, out.solved[:n_inside], H[i, i])
            order[n_inside] = i
            n_inside += 1
    solved = out.solved[:n_inside]
    for i, j in enumerate(support):
        inside = separable.lower[j] < x[i] < separable.upper[j]
        for place in range(n_inside):
            if inside:
                solved[place] = 1.0 if order[place] == i else 0.0
            else:
                solved[place] = -H[i, order[place]]
        cholesky.forward(out.factor, solved)
        cholesky.backward(out.factor, solved)
        direction[i, i] = 1.0
        for place in range(n_inside):
            direction[i, order[place]] = solved[place]
        if inside:
            schur_change = 1.0 / direction[i, i]
            cost = schur_change * x[i] ** 2 / 2
            c_change = schur_change * x[i]
        else:
            cost = x[i] * (columns.c[j] - separable.lambda2[j] * x[i] + x[i] / 2 * dot(direction[i], H[i]))
            c_change = x[i]
            schur_change = 0.0
        out.cost[i] = cost - separable.lambda0[j]
        out.c_change[i] = c_change
        out.schur_change[i] = schur_change


@kernel
def _set_schur(
    separable: Separable, rows: Floats, couplings: Floats, drops: _DropEffects, columns: _ColumnArrays
) -> None:
    """Set the Schur complement of every column with respect to the support's coefficients inside the box."""
    schur = columns.schur
    diagonal = columns.diagonal
    for j in range(schur.size):
        schur[j] = diagonal[j] + separable.lambda2[j]
    for i in range(couplings.shape[0]):
        if drops.schur_change[i] != 0.0:
            row = rows[i]
            coupling = couplings[i]
            for j in range(schur.size):
                schur[j] -= row[j] * coupling[j]
    for j in range(schur.size):
        schur[j] = max(schur[j], SETTINGS.min_relative_pivot * diagonal[j] + SETTINGS.min_pivot)


@kernel
def _insert(best: _Ranking, change: float, dropped: int, added: int) -> None:
    """Insert a move into the ranking, if it is better than the last one there."""
    place = best.change.size - 1
    if change < best.change[place]:
        while place > 0 and best.change[place - 1] > change:
            best.change[place] = best.change[place - 1]
            best.dropped[place] = best.dropped[place - 1]
            best.added[place] = best.added[place - 1]
            place -= 1
        best.change[place] = change
        best.dropped[place] = dropped
        best.added[place] = added


@entry
def _rank(
    separable: Separable,
    rows: Floats,
    couplings: Floats,
    drops: _DropEffects,
    columns: _ColumnArrays,
    best: _Ranking,
    may_add: bool,
    one_per_drop: bool,
) -> None:
    """Put the best predicted moves in `best`. With `one_per_drop`, keep only one for each dropped position."""
    _set_schur(separable, rows, couplings, drops, columns)
    lower = separable.lower
    upper = separable.upper
    c = columns.c
    schur = columns.schur
    lambda0 = columns.lambda0
    change = columns.change
    best_change = columns.best_change
    for i in range(NONE if may_add else 0, couplings.shape[0]):  # i is the dropped position
        if i == NONE:
            cost, c_change, schur_change = 0.0, 0.0, 0.0
            coupling = c  # any finite array will do, as it is multiplied by 0
        else:
            cost, c_change, schur_change = drops.cost[i], drops.c_change[i], drops.schur_change[i]
            coupling = couplings[i]
        worst = best.change[-1]
        n_promising = 0
        for j in range(c.size):
            c_after = c[j] + c_change * coupling[j]
            schur_after = schur[j] + schur_change * coupling[j] ** 2
            t = min(max(c_after / schur_after, lower[j]), upper[j])
            change[j] = cost + lambda0[j] - t * (c_after - 0.5 * schur_after * t)
            n_promising += change[j] < worst  # without a branch, so that the loop is vectorised
        for j in range(best_change.size):
            best_change[j] = min(best_change[j], change[j])
        lowest = np.inf if i == NONE else cost  # at first, the move that drops i and adds nothing
        partner = NONE
        if n_promising:
            for j in range(c.size):
                if one_per_drop and i != NONE:
                    if change[j] < lowest:
                        lowest = change[j]
                        partner = j
                elif change[j] < worst:
                    _insert(best, change[j], i, j)
        _insert(best, lowest, i, partner)


def apply(current: Fit, moves: Sequence[Move]) -> tuple[list[int], list[float]]:
    """Return the support after these moves, and coefficients to start its fit from."""
    support = current.support.tolist()
    start = current.coefficients.tolist()
    for position in sorted((move.dropped for move in moves if move.dropped != NONE), reverse=True):
        del support[position], start[position]
    added = [move.added for move in moves if move.added != NONE]
    return support + added, start + [0.0] * len(added)


def _matmul_in_parts(left: Floats, rows: Floats) -> Floats:
    """Return left @ rows, and check any deadline between its parts."""
    out = np.empty((len(left), rows.shape[1]))
    for part in deadline.parts(len(left), rows.size + deadline.PASS_WORK * rows.shape[1]):
        np.matmul(left[part], rows, out=out[part])
    return out


class Neighbourhood:
    """Predicts and ranks the moves at any fit to one design.

    It caches rows of AᵀWA, with W taken from some recent fit, so after most moves only one new row is needed. Its long
    computations raise `deadline.Expired` if a deadline is in force and passes.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        loss = design.loss
        n_columns = design.n_columns
        self._rows: dict[int, Floats] = {}
        work_per_entry = 1 if design.matrix.dense else SETTINGS.sparse_work_factor
        self._row_work = design.matrix.values.size * work_per_entry + deadline.PASS_WORK * n_columns
        self._weights = loss.weights
        self._lambda0 = np.where(design.usable, design.separable.lambda0, np.inf)
        diagonal = design.squares(loss.weights) if np.ptp(loss.weights) else loss.weights[0] * design.norms**2
        self._columns = _ColumnArrays(
            diagonal=diagonal,
            c=np.empty(n_columns),
            schur=np.empty(n_columns),
            lambda0=np.empty(n_columns),
            change=np.empty(n_columns),
            best_change=np.empty(0),
        )
        # For least squares W never changes, and the correlations at any fit follow from AᵀWy and the cached rows.
        self._y_correlations = design.correlations(loss.weights * loss.y) if loss.quadratic else None

    def reweight(self, current: Fit, tolerance: float) -> bool:
        """Take W from a fit if that changes it by more than the fraction `tolerance`. Return whether it did."""
        if self._y_correlations is not None:
            return False
        expected = self.design.loss.expected_curvature(self.design.times(current.point(self.design.n_columns)))
        weights = current.curvature if expected is None else expected
        if np.abs(weights - self._weights).sum() <= tolerance * weights.sum():
            return False
        self._weights = weights
        self._rows = {}
        self._columns.diagonal[:] = self.design.squares(weights)
        return True

    def _gram_rows(self, indices: Ints) -> Floats:
        """Return these rows of AᵀWA, and cache the ones that had to be computed."""
        wanted = indices.tolist()
        missing = [j for j in wanted if j not in self._rows]
        if missing:
            if (len(self._rows) - len(wanted)) * 8 * self.design.n_columns > SETTINGS.cache_bytes:
                self._rows = {j: self._rows[j] for j in wanted if j in self._rows}
            block = np.empty((len(missing), self.design.n_columns))
            for part in deadline.parts(len(missing), self._row_work):
                block[part] = self.design.correlations(self.design.columns(np.array(missing[part])) * self._weights)
            if len(missing) == len(wanted):  # avoid a copy, which would be large for a wide problem
                self._rows.update(zip(missing, block, strict=True))
                return block
            self._rows.update(zip(missing, map(np.array, block), strict=True))
        return np.array([self._rows[j] for j in wanted]).reshape(len(wanted), self.design.n_columns)

    def _drops(self, current: Fit) -> tuple[Floats, _DropEffects]:
        """Return the support's rows of AᵀWA and the effects of its drops. Also set the correlations c for this fit."""
        design = self.design
        k = current.support.size
        rows = self._gram_rows(current.support)
        if self._y_correlations is None:
            self._columns.c[:] = design.correlations(current.residual)
        else:
            np.subtract(self._y_correlations, current.coefficients @ rows, out=self._columns.c)
        vectors = np.empty((4, k))
        matrices = np.empty((3, k, k))
        drops = _DropEffects(
            cost=vectors[0],
            c_change=vectors[1],
            schur_change=vectors[2],
            solved=vectors[3],
            direction=matrices[0],
            hessian=matrices[1],
            factor=matrices[2],
            order=np.empty(k, np.int64),
        )
        _predict_drops(design.separable, rows, self._columns, current.support, current.coefficients, drops)
        if design.always_included.size:
            drops.cost[~design.penalised[current.support]] = np.inf
        return rows, drops

    def drop_costs(self, current: Fit) -> Floats:
        """Return the predicted rise in the loss from dropping each position. It is ∞ for unpenalised columns."""
        return self._drops(current)[1].cost + self.design.lambda0

    def extreme_correlations(self, current: Fit) -> tuple[Floats, Floats]:
        """Return each column's highest and lowest correlation with the residual, at this fit or after any one drop."""
        rows, drops = self._drops(current)
        droppable = self.design.penalised[current.support]
        changes = _matmul_in_parts((drops.c_change[:, None] * drops.direction)[droppable], rows)
        c = self._columns.c
        return c + changes.max(axis=0, initial=0.0), c + changes.min(axis=0, initial=0.0)

    def _ranking(
        self, current: Fit, banned: Ints, columns: _ColumnArrays, max_change: float, count: int, may_add: bool
    ) -> _Ranking:
        rows, drops = self._drops(current)
        columns.lambda0[:] = self._lambda0
        columns.lambda0[current.support] = columns.lambda0[banned] = np.inf
        best = _Ranking(
            change=np.full(count, max_change), dropped=np.empty(count, np.int64), added=np.empty(count, np.int64)
        )
        couplings = _matmul_in_parts(drops.direction, rows)
        one_per_drop = count > SETTINGS.n_candidates
        _rank(self.design.separable, rows, couplings, drops, columns, best, may_add, one_per_drop)
        return best

    def ranked(
        self, current: Fit, banned: Ints, max_change: float, may_add: bool = True, count: int = SETTINGS.n_candidates
    ) -> list[Move]:
        """Return the best `count` moves whose predicted change is below `max_change`.

        No move adds a `banned` column, and without `may_add` none makes the support larger. A `count` above the default
        is for moves that will be made together, so then no two of them drop the same position.
        """
        best = self._ranking(current, banned, self._columns, max_change, count, may_add)
        moves = zip(best.change.tolist(), best.dropped.tolist(), best.added.tolist(), strict=True)
        return [Move(*move) for move in moves if move[0] < max_change]

    def best_change_by_column(self, current: Fit) -> Floats:
        """Return, for each column, the lowest predicted change in J0 of any move that adds it."""
        columns = self._columns._replace(best_change=np.full(self.design.n_columns, np.inf))
        self._ranking(current, NO_COLUMNS, columns, max_change=-np.inf, count=1, may_add=True)
        return columns.best_change

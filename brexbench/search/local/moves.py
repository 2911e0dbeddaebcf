"""Predict the change in J0 for every add, drop and swap at a fitted support.

With K the inverse Hessian on the coefficients inside the box, adding j gains max over the box of c_j·t − s_j·t²/2,
where s_j is the Schur complement of column j. Dropping i changes every c_j and s_j by a rank-one term. The prediction
is exact for `ls` while no bound changes state, and second-order otherwise.
"""

from typing import Any

import numpy as np

from brexbench.kernels import cholesky
from brexbench.kernels.jit import Floats, Ints, entry
from brexbench.kernels.vectors import dot
from brexbench.model import losses
from brexbench.model.design import Design, Terms
from brexbench.search.local.fit import Fit

NONE = -1
_CANDIDATES = 12
_CACHE_BYTES = 64e6


@entry
def _drops(
    terms: Terms, rows: Floats, diagonal: Floats, c: Floats, support: Ints, x: Floats, squares: Floats,
    effects: Floats, order: Ints, spare: Floats,
) -> None:  # fmt: skip
    """Fill the `effects` that `_rank` describes, and squares[0] with the mix of `rows` that gives its links.

    A coefficient inside the box has effects[3] = 1, and its row of K as the mix. One on a bound is dropped by moving it
    to 0 while those inside follow, so its mix is its row of I − HK.
    """
    mix, H, R, n = squares[0], squares[1], squares[2], 0
    for i, j in enumerate(support):
        for other in range(x.size):
            H[i, other], mix[i, other] = rows[i, support[other]], 0.0
        H[i, i] += terms.lambda2[j] + 1e-11 * diagonal[j] + 1e-150
        effects[3, i] = terms.lower[j] < x[i] < terms.upper[j]
        if effects[3, i]:
            for place in range(n):
                spare[place] = H[i, order[place]]
            cholesky.append(R, spare[:n], H[i, i])
            order[n] = i
            n += 1
    for i, j in enumerate(support):
        for place in range(n):
            spare[place] = 1.0 * (order[place] == i) if effects[3, i] else -H[i, order[place]]
        cholesky.forward(R, spare[:n])
        cholesky.backward(R, spare[:n])
        mix[i, i] = 1.0
        for place in range(n):
            mix[i, order[place]] = spare[place]
        if effects[3, i]:
            slack = 1.0 / mix[i, i]
            cost, pull = slack * x[i] ** 2 / 2, slack * x[i]
        else:
            cost, pull, slack = x[i] * (c[j] - terms.lambda2[j] * x[i] + x[i] / 2 * dot(mix[i], H[i])), x[i], 0.0
        effects[0, i], effects[1, i], effects[2, i] = cost - terms.lambda0[j], pull, slack


@entry
def _schur(terms: Terms, rows: Floats, diagonal: Floats, links: Floats, inside: Floats, out: Floats) -> None:
    """out = s, kept above rounding noise."""
    for j in range(out.size):
        out[j] = diagonal[j] + terms.lambda2[j]
    for i in range(inside.size):
        if inside[i]:
            row, link = rows[i], links[i]
            for j in range(out.size):
                out[j] -= row[j] * link[j]
    for j in range(out.size):
        out[j] = max(out[j], 1e-11 * diagonal[j] + 1e-150)


@entry
def _rank(
    terms: Terms, c: Floats, schur: Floats, allowed: Any, links: Floats, effects: Floats, spare: Floats,
    changes: Floats, moves: Ints, adds: bool,
) -> None:  # fmt: skip
    """Keep the lowest predicted `changes`, in order, with their (position dropped, column added) in `moves`.

    Dropping position i costs effects[0, i], adds effects[1, i]·links[i] to c and effects[2, i]·links[i]² to s.
    """
    k, lower, upper, lambda0 = links.shape[0], terms.lower, terms.upper, terms.lambda0
    for i in range(-1 if adds else 0, k):
        cost, pull, slack = (effects[0, i], effects[1, i], effects[2, i]) if i >= 0 else (0.0, 0.0, 0.0)
        link = links[i] if i >= 0 else c
        for j in range(c.size):
            force, stiffness = c[j] + pull * link[j], schur[j] + slack * link[j] ** 2
            t = min(max(force / stiffness, lower[j]), upper[j])
            spare[j] = cost + lambda0[j] - t * (force - 0.5 * stiffness * t)
        spare[c.size] = cost if i >= 0 else np.inf
        for j in range(c.size + 1):
            if spare[j] < changes[-1] and (j == c.size or allowed[j]):
                at = changes.size - 1
                while at > 0 and changes[at - 1] > spare[j]:
                    changes[at], moves[at, 0], moves[at, 1] = changes[at - 1], moves[at - 1, 0], moves[at - 1, 1]
                    at -= 1
                changes[at], moves[at, 0], moves[at, 1] = spare[j], i, j if j < c.size else NONE


def apply(at: Fit, dropped: int, added: int) -> tuple[list[int], list[float]]:
    """The support after a move, and coefficients to start its fit from."""
    support, start = at.support.tolist(), at.coefficients.tolist()
    if dropped != NONE:
        del support[dropped], start[dropped]
    return (support, start) if added == NONE else ([*support, added], [*start, 0.0])


class Neighbourhood:
    """Ranks moves from cached rows of AᵀWA. W is f″ at some recent fit, so most moves need only one new row."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._rows: dict[int, Floats] = {}
        self._weights, self._diagonal = design.loss.weights, design.squares(design.loss.weights)
        self._spare, self._schur = np.empty(design.size + 1), np.empty(design.size)
        loss = design.loss
        self._correlations = design.correlations(loss.weights * loss.y) if loss.kind == losses.LS else None

    def reweight(self, at: Fit, drift: float) -> bool:
        """Take W from a fit, if that changes it by more than the fraction `drift`."""
        if self._correlations is not None:
            return False
        weights = at.curvature
        if self.design.loss.kind == losses.KL:
            # f″ = y/mean² sees no curvature in a zero count and far too much under a peak that is not yet fitted.
            loss = self.design.loss
            weights = loss.weights / (self.design.times(at.point(self.design.size)) + loss.background)
        if np.abs(weights - self._weights).sum() <= drift * weights.sum():
            return False
        self._weights, self._diagonal, self._rows = weights, self.design.squares(weights), {}
        return True

    def rows(self, indices: Ints) -> Floats:
        wanted = indices.tolist()
        missing = [j for j in wanted if j not in self._rows]
        if missing:
            if (len(self._rows) - len(wanted)) * 8 * self.design.size > _CACHE_BYTES:
                self._rows = {j: self._rows[j] for j in wanted if j in self._rows}
            block = self.design.correlations(self.design.columns(np.array(missing)) * self._weights)
            self._rows.update(zip(missing, map(np.array, block), strict=True))
        return np.array([self._rows[j] for j in wanted]).reshape(len(wanted), self.design.size)

    def ranked(self, at: Fit, banned: Ints, ceiling: float, adds: bool = True) -> list[list[int]]:
        """The most promising (position to drop, column to add) whose predicted change is below `ceiling`."""
        design, terms, support, x = self.design, self.design.terms, at.support, at.coefficients
        rows = self.rows(support)
        c = design.correlations(at.residual) if self._correlations is None else self._correlations - x @ rows
        k = support.size
        squares, effects = np.empty((3, k, k)), np.empty((4, k))
        _drops(terms, rows, self._diagonal, c, support, x, squares, effects, np.empty(k, np.int64), self._spare)
        effects[0, ~design.paid[support]] = np.inf
        allowed = design.usable.copy()
        allowed[support] = allowed[banned] = False
        changes, moves = np.full(_CANDIDATES, ceiling), np.empty((_CANDIDATES, 2), np.int64)
        links = squares[0] @ rows
        _schur(terms, rows, self._diagonal, links, effects[3], self._schur)
        _rank(terms, c, self._schur, allowed, links, effects, self._spare, changes, moves, adds)
        return moves[changes < ceiling].tolist()

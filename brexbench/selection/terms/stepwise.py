"""Stepwise search, the primal heuristic of the tree over terms. It adds, drops and swaps whole terms.

A quadratic model of the loss predicts the effect of every move, and only the most promising moves are fitted.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. A `Design` is the whole
problem after centring and scaling. A factor with many levels is *wide*, and is *absorbed* as fixed effects, so that its
dummies are never factorised. The `Goal` is the objective, as a function of a model's loss and size.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.numerics import deadline
from brexbench.selection.arrays import Mask
from brexbench.selection.terms import fits, perturbations
from brexbench.selection.terms.bounds.table import MAX_COLUMNS
from brexbench.selection.terms.models import LOSS_TOLERANCE, Models
from brexbench.selection.terms.ranking import Ranking
from brexbench.solvers.search.outcome import Model

_NO_TERM = -1


class StepwiseSettings(NamedTuple):
    """Tuning settings of stepwise search. Columns are scaled to length 1."""

    # With more columns than this, only the terms that correlate most with the residual may enter.
    max_candidates: int = 400
    # A Gram matrix gets the first of these ridges with which its Cholesky factor exists.
    ridges: tuple[float, ...] = (1e-14, 1e-12, 1e-9, 1e-6, 1.0)
    # A column counts as dependent if its squared pivot is at most this multiple of that ridge.
    dependent_pivot: int = 300
    # The number of moves that are fitted before a kind of move is given up. More than one is needed, because the
    # predictions are inexact in a box, and for losses other than least squares.
    tries: int = 4
    # Swaps cost a factorisation for each term that leaves, so only this many of the weakest terms may leave.
    swap_candidates: int = 40
    # The same limit when every size is searched, which visits many more models.
    swap_candidates_by_size: int = 6


SETTINGS = StepwiseSettings()


class Move(NamedTuple):
    """A move with its predicted loss and size. `dropped` and `added` are terms, or −1 for none."""

    loss: float
    size: int
    dropped: int
    added: int


def _factored(G: Floats) -> tuple[Floats, Mask]:
    """Return the Cholesky factor of a Gram matrix with a diagonal of at most 1, and its independent columns."""
    for ridge in SETTINGS.ridges:
        L, failed = lapack.dpotrf(G + ridge * np.eye(len(G)), lower=True)
        if not failed:
            break
    return L, L.diagonal() ** 2 > SETTINGS.dependent_pivot * ridge


def _forward(L: Floats, right: Floats) -> Floats:
    """Solve a lower triangular system."""
    return lapack.dtrtrs(L, right, lower=True)[0] if right.size else right


class Neighbours:
    """The models that are one move away from a fitted model, with their losses as predicted by its quadratic model."""

    def __init__(self, models: Models, model: Model) -> None:
        self._mask = models.mask(model.terms)
        self._table = table = models.bases_for(self._mask).table
        self._model = model
        _, u, curvature = table.design.derivatives(model.x)
        correlations = table.design.correlations(u) - table.ridge[: model.x.size] * model.x
        columns = table.ordered(self._mask, self._candidates(correlations))
        weights = fits.newton_weights(table, table.design.times(model.x), u, curvature)
        if table.loss.quadratic and not table.levels:
            G = table.gram(columns)
        else:
            G = table.product(table.demeaned(table.columns(columns), weights), weights)
        G.flat[:: columns.size + 1] += table.ridge[columns]
        x = model.x[columns]
        correlations = correlations[columns]
        correlations[np.where(correlations > 0, x >= table.upper[columns], x <= table.lower[columns])] = 0.0
        lengths = np.sqrt(G.diagonal()) + 1e-150
        self._G = G / lengths / lengths[:, None]
        self._x = x * lengths
        self._right = correlations / lengths + self._G @ self._x
        self._owners = table.owner[columns]
        self._inside = np.arange(table.ordered(self._mask).size)
        self._outside = np.arange(self._inside.size, columns.size)
        self._explained, self._rank = self._fitted(self._inside)[2:]

    def _candidates(self, correlations: Floats) -> Mask:
        """Return the terms that may enter. Absorbed factors may not, since each starts a search of its own."""
        table = self._table
        outside = ~(self._mask | table.wide)
        if table.narrow.size <= SETTINGS.max_candidates:
            return outside
        penalised = np.sort(table.ordered(outside | self._mask)[table.unpenalised.size :])
        widths = np.bincount(table.owner[penalised], minlength=table.n_terms)
        scores = np.bincount(
            table.owner[penalised], (correlations[penalised] / table.design.norms[penalised]) ** 2, table.n_terms
        )
        order = np.argsort(-scores / np.maximum(widths, 1), kind="stable")
        order = order[outside[order] & (widths[order] <= MAX_COLUMNS - widths[self._mask].sum())]
        chosen = np.zeros(table.n_terms, bool)
        chosen[order[np.cumsum(widths[order]) - widths[order] < SETTINGS.max_candidates]] = True
        return chosen

    def _fitted(self, inside: Ints) -> tuple[Floats, Floats, float, int]:
        """Minimise the quadratic model over these columns.

        Returns:
            Their Cholesky factor, the right-hand side after forward substitution, the decrease in the loss, and their
            rank.
        """
        deadline.check()
        L, independent = _factored(self._G[inside[:, None], inside])
        parts = _forward(L, self._right[inside])
        return L, parts, float(parts @ parts) / 2, int(np.count_nonzero(independent))

    def _move(self, explained: float, rank: int, dropped: int, added: int) -> Move:
        loss = max(self._model.loss + self._explained - explained, 0.0)
        return Move(loss, max(self._model.size + rank - self._rank, 0), dropped, added)

    def drops(self) -> list[Move]:
        """Return the moves that drop one term."""
        terms = self._model.terms
        owners = self._owners[self._inside]
        if self._rank < self._inside.size:
            return [self._move(*self._fitted(self._inside[owners != g])[2:], g, _NO_TERM) for g in terms]
        costs = perturbations.removals(
            self._fitted(self._inside)[0].T, self._x[self._inside], owners, self._table.n_terms
        )[1]
        ranks = np.bincount(owners[owners >= 0], minlength=self._table.n_terms)
        return [self._move(self._explained - costs[g], self._rank - int(ranks[g]), g, _NO_TERM) for g in terms]

    def additions(self, dropped: int = _NO_TERM) -> list[Move]:
        """Return the moves that add one term, after the term `dropped` has left."""
        inside = self._inside if dropped == _NO_TERM else self._inside[self._owners[self._inside] != dropped]
        outside = self._outside
        owners = self._owners[self._outside]
        L, parts, explained, rank = self._fitted(inside)
        B = _forward(L, self._G[inside[:, None], outside])
        left, independent = _factored((self._G[outside[:, None], outside] - B.T @ B) * (owners[:, None] == owners))
        decreases = np.bincount(owners, independent * _forward(left, self._right[outside] - parts @ B) ** 2 / 2)
        ranks = np.bincount(owners, independent).astype(int)
        useful = np.flatnonzero(decreases if self._table.ridged else ranks).tolist()
        return [self._move(explained + decreases[g], rank + int(ranks[g]), dropped, g) for g in useful]

    def swaps(self, n_leaving: int) -> list[Move]:
        """Return the moves that replace one of the weakest terms by another."""
        weakest = sorted(self.drops())[:n_leaving]
        return [move for drop in weakest for move in self.additions(drop.dropped)]

    def after(self, move: Move) -> Mask:
        """Return the mask of the terms after a move."""
        mask = self._mask.copy()
        if move.dropped != _NO_TERM:
            mask[move.dropped] = False
        if move.added != _NO_TERM:
            mask[move.added] = True
        return mask


def _stages(neighbours: Neighbours) -> Iterator[list[Move]]:
    """Yield the cheap moves first, and the swaps only if the caller asks for more."""
    yield neighbours.drops() + neighbours.additions()
    yield neighbours.swaps(SETTINGS.swap_candidates)


def descend(ranking: Ranking, model: Model) -> Iterator[Model]:
    """Move for as long as the objective falls. Each model on the way is offered to the ranking, and yielded.

    A model above the size limit first drops terms until it is within the limit.
    """
    models = ranking.models
    goal = ranking.goal
    if model.loss == np.inf:
        return
    while model.size > goal.max_support:
        neighbours = Neighbours(models, model)
        move = min(neighbours.drops(), key=lambda move: (move.loss - model.loss) / max(model.size - move.size, 0.5))
        model = models.fit(neighbours.after(move), model.x)
    ranking.offer(model)
    moved: Model | None = model
    while moved:
        yield moved
        moved = _improved(ranking, moved)


def _improved(ranking: Ranking, model: Model) -> Model | None:
    """Return a neighbour with a lower objective, or a smaller one with an equal objective, or None."""
    models = ranking.models
    goal = ranking.goal
    value = ranking.value(model)
    neighbours = Neighbours(models, model)
    for moves in _stages(neighbours):
        allowed = [move for move in moves if move.size <= goal.max_support]
        allowed.sort(key=lambda move: (goal.value(move.loss, move.size), move.size))
        for move in allowed[: SETTINGS.tries]:
            trial = models.used(models.fit(neighbours.after(move), model.x))
            ranking.offer(trial)
            smaller = (trial.size, len(trial.terms)) < (model.size, len(model.terms))
            if ranking.value(trial) < value * (1 - LOSS_TOLERANCE) or (smaller and ranking.value(trial) <= value):
                return trial
    return None


def wide_starts(ranking: Ranking) -> Iterator[Model]:
    """Yield the model of each absorbed factor alone, unless it is above the size limit."""
    models = ranking.models
    for g in models.absorbing:
        if models.rank(models.mask([g])) <= ranking.goal.max_support:
            yield models.fit(models.mask([g]))


def every_size(ranking: Ranking, largest: int) -> None:
    """Improve the best model of each size by moves from the others, the smallest first, until none improves."""
    models = ranking.models
    by_size = ranking.by_size
    expanded: set[tuple[int, ...]] = set()
    for start in wide_starts(ranking):
        ranking.offer(start)
    while True:
        waiting = [model for model in by_size.values() if model.terms not in expanded and model.size <= largest]
        if not waiting:
            return
        model = min(waiting, key=lambda model: model.size)
        expanded.add(model.terms)
        neighbours = Neighbours(models, model)
        tried: set[int] = set()
        for move in sorted(
            neighbours.drops() + neighbours.additions() + neighbours.swaps(SETTINGS.swap_candidates_by_size)
        ):
            known = by_size.get(move.size)
            promising = known is None or move.loss < known.loss * (1 - LOSS_TOLERANCE)
            if promising and move.size <= min(largest, ranking.goal.max_support) and move.size not in tried:
                tried.add(move.size)
                ranking.offer(models.fit(neighbours.after(move), model.x))

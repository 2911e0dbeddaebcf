"""The size that predicts best, by cross-validation. Each fold chooses its own columns, so none sees its test rows."""

import math
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from brexbench.errors import InputError
from brexbench.kernels.jit import Floats, Ints
from brexbench.model import losses
from brexbench.model.design import Design, design_of
from brexbench.model.problem import Problem, changed, data_term
from brexbench.search.clock import Clock
from brexbench.selection import sizes
from brexbench.selection.finding import Estimate, Finding, Sizes
from brexbench.selection.floor import exact_loss, floored
from brexbench.selection.grouping import Grouping

NAMES = ("cv", "cv1se")
# Sizes up to this are tried first. The range doubles for as long as the best size lies in its last third.
_FIRST_RANGE, _LAST_PART = 32, 2 / 3
# Scores within this share of each other differ by rounding error, and the smaller model wins.
_TIE = 1e-9
_NO_FOLD = "no fold was finished, so this is the model with no chosen column"


class Engine(Protocol):
    def by_size(self, design: Design, clock: Clock, chosen: int | None = None, quick: bool = False) -> Sizes: ...


def split(problem: Problem, folds: int, seed: int) -> Ints:
    """Each row's fold, or −1 for a row of weight 0. The labels of a logistic problem are spread evenly."""
    rows = np.arange(problem.y.size) if problem.weights is None else np.flatnonzero(problem.weights)
    if folds > rows.size:
        raise InputError(f"folds: should be at most the number of rows, {rows.size}, not {folds}")
    rows = np.random.default_rng(seed).permutation(rows)
    if losses.named(problem.loss).takes_labels:
        if problem.intercept and min(np.count_nonzero(problem.y[rows] == label) for label in (0, 1)) < 2:
            raise InputError("y: cross-validation needs each label in at least two rows")
        rows = rows[np.argsort(problem.y[rows], kind="stable")]
    fold = np.full(problem.y.size, -1)
    fold[rows] = np.arange(rows.size) % folds
    needs_positive = problem.intercept and losses.named(problem.loss).needs_both_sides
    if needs_positive and np.ptp(fold[rows][problem.y[rows] > 0]) == 0:
        raise InputError("y: cross-validation needs values above 0 in at least two folds")
    return fold


def _dense(block: Any) -> Floats:
    return block.toarray() if sparse.issparse(block) else block


def _factors(problem: Problem, terms: Grouping | None) -> list[tuple[Ints, Ints]]:
    """The terms that are the dummies of a factor: their columns, and each row's level."""
    if terms is None:
        return []
    found = []
    for number in range(len(terms.names)):
        columns = np.flatnonzero(terms.number == number)
        block = _dense(problem.A[:, columns])
        if ((block == 0) | (block == 1)).all() and block.sum(axis=1).max() <= 1:
            found.append((columns, (block @ np.arange(1, columns.size + 1)).astype(np.int64)))
    return found


class _Folds:
    def __init__(self, problem: Problem, fold: Ints, terms: Grouping | None, engine: Engine, clock: Clock) -> None:
        self.problem = problem
        self.engine = engine
        self.clock = clock
        self.weights = data_term(problem).weights
        self.tests = [np.flatnonzero(fold == index) for index in range(fold.max() + 1)]
        self.factors = _factors(problem, terms)
        self.widest = 1 if terms is None else int(np.bincount(terms.number).max())

    def _test_rows(self, test: Ints, weights: Floats) -> Any:
        """A level that the training rows lack gets their average effect, which favours no level for its name."""
        A = self.problem.A[test]
        for columns, level in self.factors:
            shares = np.bincount(level, weights, columns.size + 1) / weights.sum()
            unseen = np.flatnonzero(shares[level[test]] == 0)
            if unseen.size:
                A = _dense(A)
                A[np.ix_(unseen, columns)] = shares[1:]
        return A

    def _held_out(self, test: Ints, largest: int) -> Floats:
        """The deviance of the rows `test`, for the best model of each size on the other rows."""
        weights = self.weights.copy()
        weights[test] = 0.0
        design = floored(design_of(changed(self.problem, weights=weights, max_nonzeros=largest, lambda0=0.0)))
        table = self.engine.by_size(design, self.clock)
        loss = data_term(self.problem).on(test)
        A = self._test_rows(test, weights)
        models = (design.to_user(table.at_most(size).x) for size in range(largest + 1))
        return np.array([2 * loss.value(A @ x + intercept) for x, intercept in models])

    def _summed(self, deviances: Floats, floor: float) -> Estimate:
        """From a row of deviances for each of the first folds."""
        weights = np.array([self.weights[test].sum() for test in self.tests[: len(deviances)]])
        score = deviances.sum(axis=0) / weights.sum()
        spread = weights / weights.sum() @ (deviances / weights[:, None] - score) ** 2
        error = np.sqrt(spread / (weights.size - 1)) if weights.size > 1 else np.full(score.size, math.nan)
        return Estimate(score, error, weights.size, int(np.argmax(score <= score.min() * (1 + _TIE) + floor)))

    def estimate(self, design: Design) -> Estimate | None:
        """Cut short, this uses the last range that all folds finished, or else those folds that are finished."""
        most = min(design.most, sizes.choices(design))
        floor = 2 * exact_loss(design) / self.weights.sum()
        largest = min(_FIRST_RANGE + self.widest - 1, most)
        found = None
        while True:
            is_first_range = found is None
            deviances = []
            for test in self.tests:
                if not self.clock.expired():
                    deviances.append(self._held_out(test, largest))
                if self.clock.expired():
                    return found
                if is_first_range or len(deviances) == len(self.tests):
                    found = self._summed(np.array(deviances), floor)
                    self.clock.report(found.score[found.size])
            if found is None or largest == most:
                return found
            if found.size <= _LAST_PART * largest and found.size + self.widest <= largest:  # any term had room
                return found
            largest = min(2 * largest, most)


def _within_one_error(estimate: Estimate) -> int:
    allowed = estimate.score[estimate.size] + np.nan_to_num(estimate.error[estimate.size])
    return int(np.argmax(estimate.score <= allowed))


def choose(
    name: str, problem: Problem, design: Design, fold: Ints, terms: Grouping | None, engine: Engine, clock: Clock
) -> Finding:
    """All rows are searched first, so that there is a model for whatever size the folds have chosen in time."""
    clock.report(math.inf)  # the callback needs a point before it can stop the search
    table = engine.by_size(design.with_most(min(design.most, _FIRST_RANGE)), clock, quick=True)
    folds = _Folds(problem, fold, terms, engine, clock)
    estimate = folds.estimate(design)
    if estimate is None:
        return Finding([table.models[0]], table, clock.cause(), notes=[_NO_FOLD])
    size = _within_one_error(estimate) if name == "cv1se" else estimate.size
    if not clock.expired():
        table = table.merged(engine.by_size(design.with_most(estimate.score.size - 1), clock, chosen=size))
    notes = []
    if estimate.folds < len(folds.tests):
        notes.append(f"only {estimate.folds} of {len(folds.tests)} folds were finished")
    status = clock.cause() if clock.expired() else "converged"
    return Finding([table.at_most(size)], table, status, estimate=estimate, notes=notes)

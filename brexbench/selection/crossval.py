"""The size that predicts best, by cross-validation. Each fold chooses its own columns, so none sees its test rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brexbench.errors import InputError
from brexbench.kernels.jit import Floats, Ints
from brexbench.model import losses
from brexbench.model.design import design_of
from brexbench.model.problem import Problem, changed, data_term
from brexbench.search.clock import Clock
from brexbench.search.local.sized import BySize
from brexbench.selection import sizes

# Sizes up to this are tried first. The range doubles for as long as the best size lies in its last third.
FIRST_RANGE, _LAST_PART = 32, 2 / 3
# Scores within this share of each other differ by rounding error, and the smaller model wins.
_TIE = 1e-9


class Estimate(NamedTuple):
    """For each size, the mean held-out deviance 2F of a row, and its standard error over the folds."""

    score: Floats
    error: Floats
    folds: int  # how many were finished
    size: int  # the best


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
    return fold


def _held_out(problem: Problem, test: Ints, largest: int, search: Callable[[BySize], object], clock: Clock) -> Floats:
    """The deviance of the rows `test`, for the best model of each size on the other rows."""
    weights = np.ones(problem.y.size) if problem.weights is None else problem.weights.copy()
    loss = data_term(problem).on(test)
    weights[test] = 0.0
    training = changed(problem, weights=weights, max_nonzeros=largest, lambda0=0.0)
    table, A = BySize(design_of(training), clock), problem.A[test]
    search(table)
    models = (table.design.to_user(table.models[table.at_most(size)].x) for size in range(largest + 1))
    return np.array([2 * loss.value(A @ x + intercept) for x, intercept in models])


def _estimate(deviances: Floats, weights: Floats, floor: float) -> Estimate:
    """From a row of deviances for each fold, and the folds' weights."""
    score, shares = deviances.sum(axis=0) / weights.sum(), weights / weights.sum()
    spread = shares @ (deviances / weights[:, None] - score) ** 2
    error = np.sqrt(spread / (weights.size - 1)) if weights.size > 1 else np.full(score.size, math.nan)
    return Estimate(score, error, weights.size, int(np.argmax(score <= score.min() * (1 + _TIE) + floor)))


def estimate(problem: Problem, fold: Ints, search: Callable[[BySize], object], clock: Clock) -> Estimate | None:
    """`search` fills a table of sizes. Cut short, this uses the last range that all folds finished.

    If there is none, it uses those folds that are finished, and it is None if not one is.
    """
    design, tests = design_of(problem), [np.flatnonzero(fold == index) for index in range(fold.max() + 1)]
    weights = np.array([test.size if problem.weights is None else problem.weights[test].sum() for test in tests], float)
    most, floor = min(design.most, sizes.choices(design)), 2 * sizes.exact_loss(design) / weights.sum()
    largest, found = min(FIRST_RANGE, most), None
    while True:
        first_range, deviances = found is None, []
        for test in tests:
            if not clock.expired():
                deviances.append(_held_out(problem, test, largest, search, clock))
            if clock.expired():
                return found
            if first_range or len(deviances) == len(tests):
                found = _estimate(np.array(deviances), weights[: len(deviances)], floor)
                clock.report(found.score[found.size])
        if found is None or largest == most or found.size <= _LAST_PART * largest:
            return found
        largest = min(2 * largest, most)

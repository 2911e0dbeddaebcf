"""The size that predicts best, by cross-validation. Each fold chooses its own columns, so none sees its test rows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import Design, design_of
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.problem import Problem, changed, data_term
from brexbench.selection.grouping import Grouping
from brexbench.selection.noise_level import with_noise_level
from brexbench.selection.search_result import Estimate, SearchResult
from brexbench.selection.size_proofs import SizeProver

NAMES = ("cv", "cv1se")
# Sizes up to this are tried first. The range doubles for as long as the best size lies in its last third.
_FIRST_RANGE, _LAST_PART = 32, 2 / 3
# Scores within this share of each other differ by rounding error, and the smaller model wins.
_TIE = 1e-9
# NumPy deals fewer copies than this exactly. Among more, folds of equal size on average are as good.
_MOST_COPIES = 10**9
_NO_FOLD = "no fold was finished, so this is the model with no chosen column"


class Fold(NamedTuple):
    """The rows that are held out, and how much of the weight of each."""

    rows: Ints
    weights: Floats


def _require_enough(problem: Problem, counts: Ints, folds: int) -> None:
    """`counts` has the copies of each row that can go to different folds."""
    if folds > counts.sum():
        raise InputError.about("folds", f"should be at most the number of rows, {counts.sum()}, not {folds}")
    needs_both_labels = problem.intercept and losses.named(problem.loss).takes_labels
    if needs_both_labels and min(counts[problem.y == label].sum() for label in (0, 1)) < 2:
        raise InputError("y: cross-validation needs each label in at least two rows")


def split(problem: Problem, folds: int, seed: int) -> Ints:
    """Each row's fold, or −1 for a row of weight 0. The labels of a logistic problem are spread evenly."""
    counts = (data_term(problem).weights > 0).astype(np.int64)
    _require_enough(problem, counts, folds)
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(counts))
    if losses.named(problem.loss).takes_labels:
        rows = rows[np.argsort(problem.y[rows], kind="stable")]
    fold = np.full(problem.y.size, -1)
    fold[rows] = np.arange(rows.size) % folds
    needs_positive = problem.intercept and losses.named(problem.loss).needs_both_sides
    if needs_positive and np.ptp(fold[rows][problem.y[rows] > 0]) == 0:
        raise InputError("y: cross-validation needs values above 0 in at least two folds")
    return fold


def _dealt(counts: Ints, folds: int, turn: int, rng: np.random.Generator) -> Iterator[Ints]:
    """For each fold, its copies of each row: as if all copies were shuffled, and dealt from the fold `turn` on."""
    total = int(counts.sum())
    left = counts.copy()
    for index in range(folds):
        if total < _MOST_COPIES:
            taken = rng.multivariate_hypergeometric(left, total // folds + ((index - turn) % folds < total % folds))
        else:
            taken = rng.binomial(left, 1 / (folds - index))
        left -= taken
        yield taken


def _split_copies(problem: Problem, counts: Ints, folds: int, seed: int) -> list[Fold]:
    """A row that stands for many is spread over the folds. Held out whole, it would leave a hole in the data."""
    _require_enough(problem, counts, folds)
    loss = losses.named(problem.loss)
    positive = (problem.y > 0) & (loss.takes_labels or bool(loss.needs_both_sides))
    if problem.intercept and loss.needs_both_sides and counts[positive].sum() < 2:
        raise InputError("y: cross-validation needs values above 0 in at least two folds")
    rng = np.random.default_rng(seed)
    first = _dealt(counts * positive, folds, 0, rng)
    second = _dealt(counts * ~positive, folds, int(counts[positive].sum()), rng)
    copies = (some + others for some, others in zip(first, second, strict=True))
    return [Fold(np.flatnonzero(taken), taken[taken > 0].astype(float)) for taken in copies]


def held_out(problem: Problem, weights_are: str, folds: int, seed: int) -> list[Fold]:
    weights = data_term(problem).weights
    if weights_are == "counts" and (weights == np.floor(weights)).all() and 1 < weights.max() <= weights.sum() < 2**53:
        return _split_copies(problem, weights.astype(np.int64), folds, seed)
    fold = split(problem, folds, seed)
    return [Fold(rows, weights[rows]) for rows in (np.flatnonzero(fold == index) for index in range(folds))]


def _dense(block: Any) -> Floats:
    return block.toarray() if sparse.issparse(block) else block


def _factors(problem: Problem, terms: Grouping | None) -> list[tuple[Ints, Ints]]:
    """The terms that are the dummies of a factor: their columns, and each row's level."""
    if terms is None:
        return []
    found = []
    for number in range(len(terms.names)):
        columns = np.flatnonzero(terms.number == number)
        block = sparse.csc_array(problem.A[:, columns])
        if np.isin(block.data, (0, 1)).all() and block.sum(axis=1).max() <= 1:
            found.append((columns, (block @ np.arange(1, columns.size + 1)).astype(np.int64)))
    return found


class _Folds:
    def __init__(
        self, problem: Problem, tests: list[Fold], terms: Grouping | None, prover: SizeProver, clock: Clock
    ) -> None:
        self.problem = problem
        self.prover = prover
        self.clock = clock
        self.weights = data_term(problem).weights
        self.tests = tests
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

    def _deviances(self, test: Fold, largest: int) -> Floats:
        """The deviance of the rows `test`, for the best model of each size on the other rows."""
        weights = self.weights.copy()
        weights[test.rows] -= test.weights
        design = with_noise_level(design_of(changed(self.problem, weights=weights, max_nonzeros=largest, lambda0=0.0)))
        table = self.prover.by_size(design, self.clock)
        whole = data_term(self.problem).on(test.rows)
        loss = type(whole)(whole.y, test.weights, whole.offset, whole.background)
        A = self._test_rows(test.rows, weights)
        models = (design.to_user(table.at_most(size).x) for size in range(largest + 1))
        return np.array([2 * loss.value(A @ x + intercept) for x, intercept in models])

    def _combined(self, deviances: Floats, noise: float) -> Estimate:
        """From a row of deviances for each of the first folds."""
        weights = np.array([test.weights.sum() for test in self.tests[: len(deviances)]])
        score = deviances.sum(axis=0) / weights.sum()
        variance = weights / weights.sum() @ (deviances / weights[:, None] - score) ** 2
        error = np.sqrt(variance / (weights.size - 1)) if weights.size > 1 else np.full(score.size, math.nan)
        return Estimate(score, error, weights.size, int(np.argmax(score <= score.min() * (1 + _TIE) + noise)))

    def estimate(self, design: Design) -> Estimate | None:
        """Cut short, this uses the last range that all folds finished, or else those folds that are finished."""
        max_support = min(design.most, design.choices)
        noise = 2 * design.noise / self.weights.sum()
        largest = min(_FIRST_RANGE + self.widest - 1, max_support)
        found = None
        while True:
            is_first_range = found is None
            deviances = []
            for test in self.tests:
                if not self.clock.expired():
                    deviances.append(self._deviances(test, largest))
                if self.clock.expired():
                    return found
                if is_first_range or len(deviances) == len(self.tests):
                    found = self._combined(np.array(deviances), noise)
                    self.clock.report(found.score[found.size])
            if found is None or largest == max_support:
                return found
            if found.size <= _LAST_PART * largest and found.size + self.widest <= largest:  # any term had room
                return found
            largest = min(2 * largest, max_support)


def _within_one_error(estimate: Estimate) -> int:
    allowed = estimate.score[estimate.size] + np.nan_to_num(estimate.error[estimate.size])
    return int(np.argmax(estimate.score <= allowed))


def choose(
    name: str,
    problem: Problem,
    design: Design,
    tests: list[Fold],
    terms: Grouping | None,
    prover: SizeProver,
    clock: Clock,
) -> SearchResult:
    """All rows are searched first, so that there is a model for whatever size the folds have chosen in time."""
    clock.report(math.inf)  # the callback needs a point before it can stop the search
    table = prover.tree.by_size(design.with_most(min(design.most, _FIRST_RANGE)), clock)
    folds = _Folds(problem, tests, terms, prover, clock)
    estimate = folds.estimate(design)
    if estimate is None:
        return SearchResult([table.models[0]], table, clock.cause(), notes=[_NO_FOLD])
    size = _within_one_error(estimate) if name == "cv1se" else estimate.size
    if not clock.expired():
        earlier = table
        table = prover.by_size(design.with_most(estimate.score.size - 1), clock, chosen=size)
        table.take(earlier.models.values())
    notes = []
    if estimate.folds < len(folds.tests):
        notes.append(f"only {estimate.folds} of {len(folds.tests)} folds were finished")
    status = clock.cause() if clock.expired() else "converged"
    return SearchResult([table.at_most(size)], table, status, estimate=estimate, notes=notes)

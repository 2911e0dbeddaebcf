"""Choose the model size that predicts best, by K-fold cross-validation.

Each fold selects its own columns from its training rows, so no choice of columns has seen the rows that test it.

A model's *size* is its number of chosen columns. The `BestSubsetSolver` finds the best model of each size, and proves
it where that is quick. Its `tree.by_size` only searches, and proves nothing. Integer weights are frequency weights: a
row of weight 3 is three *observations*, which may go to different folds.

This is part of `select`, the best-subset selection. A *term* is a set of columns that enter a model together, such as
the dummies of a factor. A `Design` is the whole problem after centring and scaling. The *noise level* is the loss below
which a fit counts as exact, as only rounding error is left.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import Design, design_of
from brexbench.core.errors import InputError
from brexbench.core.kernels.jit import AnyMatrix, Floats, Ints
from brexbench.core.problem import Problem, changed, data_term
from brexbench.selection.grouping import Grouping
from brexbench.selection.noise_level import with_noise_level
from brexbench.selection.search_result import Estimate, SearchResult
from brexbench.selection.size_proofs import BestSubsetSolver

NAMES = ("cv", "cv1se")
_NO_FOLD = "no fold was finished, so this is the model with no chosen column"


class CrossValidationSettings(NamedTuple):
    """Tuning settings of cross-validation."""

    # The sizes up to this are tried first, since every further size costs a search in each fold.
    first_range: int = 32
    # The range of sizes doubles for as long as the best size is above this share of it.
    extend_above: float = 2 / 3
    # Scores within this share of each other differ only by rounding error, and the smaller model wins.
    tie: float = 1e-9
    # NumPy can divide fewer observations than this into folds of exactly equal size. With more, folds that are equal
    # on average are as good.
    max_exact_observations: int = 10**9


SETTINGS = CrossValidationSettings()


class Fold(NamedTuple):
    """The rows that one fold holds out, and the weight that it holds out of each."""

    rows: Ints
    weights: Floats


def _require_enough(problem: Problem, counts: Ints, folds: int) -> None:
    """Refuse data that are too few for the folds. `counts` is the number of observations in each row."""
    if folds > counts.sum():
        raise InputError.about("folds", f"should be at most the number of rows, {counts.sum()}, not {folds}")
    needs_both_labels = problem.intercept and losses.named(problem.loss).takes_labels
    if needs_both_labels and min(counts[problem.y == label].sum() for label in (0, 1)) < 2:
        raise InputError("y: cross-validation needs each label in at least two rows")


def split(problem: Problem, folds: int, seed: int) -> Ints:
    """Return each row's fold, or −1 for a row of weight 0. The folds of a classification problem are stratified."""
    counts = (data_term(problem).weights > 0).astype(np.int64)
    _require_enough(problem, counts, folds)
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(counts))
    if losses.named(problem.loss).takes_labels:
        rows = rows[np.argsort(problem.y[rows], kind="stable")]
    fold = np.full(problem.y.size, -1)
    fold[rows] = np.arange(rows.size) % folds
    # With an intercept, the logistic and Poisson losses have no minimum on training rows whose y are all 0.
    needs_positive = problem.intercept and losses.named(problem.loss).intercept_requirement
    if needs_positive and np.ptp(fold[rows][problem.y[rows] > 0]) == 0:
        raise InputError("y: cross-validation needs values above 0 in at least two folds")
    return fold


def _dealt(counts: Ints, folds: int, first_fold: int, rng: np.random.Generator) -> Iterator[Ints]:
    """Yield for each fold its number of observations from each row.

    The result is as if all observations were shuffled and dealt like cards, beginning with the fold `first_fold`.
    """
    total = int(counts.sum())
    left = counts.copy()
    for index in range(folds):
        if total < SETTINGS.max_exact_observations:
            taken = rng.multivariate_hypergeometric(
                left, total // folds + ((index - first_fold) % folds < total % folds)
            )
        else:
            taken = rng.binomial(left, 1 / (folds - index))
        left -= taken
        yield taken


def _split_observations(problem: Problem, counts: Ints, folds: int, seed: int) -> list[Fold]:
    """Spread the observations of each row over the folds, where the weights are frequencies.

    The folds are then those of the data with each row repeated. Holding out a whole row would remove its combination of
    values from the training data.
    """
    _require_enough(problem, counts, folds)
    loss = losses.named(problem.loss)
    positive = (problem.y > 0) & (loss.takes_labels or bool(loss.intercept_requirement))
    # With an intercept, the logistic and Poisson losses have no minimum on training rows whose y are all 0.
    if problem.intercept and loss.intercept_requirement and counts[positive].sum() < 2:
        raise InputError("y: cross-validation needs values above 0 in at least two folds")
    rng = np.random.default_rng(seed)
    first = _dealt(counts * positive, folds, 0, rng)
    second = _dealt(counts * ~positive, folds, int(counts[positive].sum()), rng)
    held_out_counts = (some + others for some, others in zip(first, second, strict=True))
    return [Fold(np.flatnonzero(taken), taken[taken > 0].astype(float)) for taken in held_out_counts]


def held_out(problem: Problem, weights_are: str, folds: int, seed: int) -> list[Fold]:
    """Draw the folds, and return what each holds out."""
    weights = data_term(problem).weights
    if weights_are == "counts" and (weights == np.floor(weights)).all() and 1 < weights.max() <= weights.sum() < 2**53:
        return _split_observations(problem, weights.astype(np.int64), folds, seed)
    fold = split(problem, folds, seed)
    return [Fold(rows, weights[rows]) for rows in (np.flatnonzero(fold == index) for index in range(folds))]


def _dense(block: AnyMatrix) -> Floats:
    return block.toarray() if sparse.issparse(block) else block


def _factors(problem: Problem, terms: Grouping | None) -> list[tuple[Ints, Ints]]:
    """Find the terms that are the dummies of a factor. Return for each its columns, and the level of every row."""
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
    """The folds of one problem, which fit models on their training rows and score them on their test rows."""

    def __init__(
        self, problem: Problem, tests: list[Fold], terms: Grouping | None, subset_solver: BestSubsetSolver, clock: Clock
    ) -> None:
        self.problem = problem
        self.subset_solver = subset_solver
        self.clock = clock
        self.weights = data_term(problem).weights
        self.tests = tests
        self.factors = _factors(problem, terms)
        self.max_term_size = 1 if terms is None else int(np.bincount(terms.number).max())

    def _test_rows(self, test: Ints, weights: Floats) -> AnyMatrix:
        """Return the test rows of A.

        A level that the training rows lack gets the average effect of the other levels, so that the result does not
        depend on which level is the reference.
        """
        A = self.problem.A[test]
        for columns, level in self.factors:
            level_frequencies = np.bincount(level, weights, columns.size + 1) / weights.sum()
            unseen = np.flatnonzero(level_frequencies[level[test]] == 0)
            if unseen.size:
                A = _dense(A)
                A[np.ix_(unseen, columns)] = level_frequencies[1:]
        return A

    def _deviances(self, test: Fold, largest: int) -> Floats:
        """Return, for each size, the deviance on the test rows of the best model on the training rows."""
        weights = self.weights.copy()
        weights[test.rows] -= test.weights
        design = with_noise_level(design_of(changed(self.problem, weights=weights, max_nonzeros=largest, lambda0=0.0)))
        best_by_size = self.subset_solver.by_size(design, self.clock)
        whole = data_term(self.problem).on(test.rows)
        loss = type(whole)(whole.y, test.weights, whole.offset, whole.background)
        A = self._test_rows(test.rows, weights)
        models = (design.to_user(best_by_size.at_most(size).x) for size in range(largest + 1))
        return np.array([2 * loss.value(A @ x + intercept) for x, intercept in models])

    def _combined(self, deviances: Floats, rounding_floor: float) -> Estimate:
        """Combine the deviances, which have a row for each finished fold, into a mean and a standard error.

        Scores within `rounding_floor` of the lowest count as tied with it.
        """
        weights = np.array([test.weights.sum() for test in self.tests[: len(deviances)]])
        score = deviances.sum(axis=0) / weights.sum()
        variance = weights / weights.sum() @ (deviances / weights[:, None] - score) ** 2
        error = np.sqrt(variance / (weights.size - 1)) if weights.size > 1 else np.full(score.size, math.nan)
        return Estimate(
            score, error, weights.size, int(np.argmax(score <= score.min() * (1 + SETTINGS.tie) + rounding_floor))
        )

    def estimate(self, design: Design) -> Estimate | None:
        """Cross-validate a range of sizes, and widen it while the best size is near its end.

        If time runs out, the result is that of the last range that all folds finished, or else of the finished folds of
        the first range. It is None if no fold was finished.
        """
        max_support = min(design.max_support, design.n_candidates)
        rounding_floor = 2 * design.noise / self.weights.sum()
        largest = min(SETTINGS.first_range + self.max_term_size - 1, max_support)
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
                    found = self._combined(np.array(deviances), rounding_floor)
                    self.clock.report(found.score[found.size])
            if found is None or largest == max_support:
                return found
            # Stop if the best size is well inside the range, and adding even the largest term would stay inside it.
            if found.size <= SETTINGS.extend_above * largest and found.size + self.max_term_size <= largest:
                return found
            largest = min(2 * largest, max_support)


def _within_one_error(estimate: Estimate) -> int:
    """Return the smallest size whose score is within one standard error of the best."""
    allowed = estimate.score[estimate.size] + np.nan_to_num(estimate.error[estimate.size])
    return int(np.argmax(estimate.score <= allowed))


def choose(
    name: str,
    problem: Problem,
    design: Design,
    tests: list[Fold],
    terms: Grouping | None,
    subset_solver: BestSubsetSolver,
    clock: Clock,
) -> SearchResult:
    """Choose a size by cross-validation, and return the best model of that size on all rows.

    All rows are searched first, so that there is a model for whichever size the folds have chosen when time runs out.
    """
    clock.report(math.inf)  # the callback needs a point before it can stop the search
    best_by_size = subset_solver.tree.by_size(
        design.with_max_support(min(design.max_support, SETTINGS.first_range)), clock
    )
    folds = _Folds(problem, tests, terms, subset_solver, clock)
    estimate = folds.estimate(design)
    if estimate is None:
        return SearchResult([best_by_size.models[0]], best_by_size, clock.cause(), notes=[_NO_FOLD])
    size = _within_one_error(estimate) if name == "cv1se" else estimate.size
    if not clock.expired():
        earlier = best_by_size
        best_by_size = subset_solver.by_size(design.with_max_support(estimate.score.size - 1), clock, chosen=size)
        best_by_size.update(earlier.models.values())
    notes = []
    if estimate.folds < len(folds.tests):
        notes.append(f"only {estimate.folds} of {len(folds.tests)} folds were finished")
    status = clock.cause() if clock.expired() else "converged"
    return SearchResult([best_by_size.at_most(size)], best_by_size, status, estimate=estimate, notes=notes)

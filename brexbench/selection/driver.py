"""Run the search behind `select`, from a checked `Problem` to its `Selection`.

A *term* is a set of columns that enter a model together, such as the dummies of a factor. *Kept* columns are those that
the user forces into every model. A `Design` is the whole problem after centring and scaling. Its `usable` columns are
those that can change a fit. The *noise level* is the loss below which a fit counts as exact, as only rounding error is
left.
"""

import copy
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core.clock import Callback, Clock, interruptible
from brexbench.core.design import Design, design_of
from brexbench.core.errors import InputError
from brexbench.core.messages import Message, argument
from brexbench.core.problem import Problem, changed, data_term
from brexbench.core.terms import Terms
from brexbench.selection import (
    cautions,
    criteria,
    crossval,
    dispersion,
    grouping,
    noise_level,
    old_checkpoints,
    proof_files,
    trees,
)
from brexbench.selection.inputs import Features
from brexbench.selection.minimising import Minimiser
from brexbench.selection.result import Selection
from brexbench.selection.score_tracker import ScoreTracker
from brexbench.selection.scoring import Scorer
from brexbench.selection.size_proofs import BestSubsetSolver, prove_empty
from brexbench.selection.terms.bounds.table import MAX_COLUMNS
from brexbench.solvers.search.options import ExactOptions
from brexbench.solvers.search.running import warned

CRITERIA = (*criteria.NAMES, *crossval.NAMES)

_warned = partial(warned, stacklevel=4)  # The warning points at the caller of `select`.


class DriverSettings(NamedTuple):
    """Tuning settings for the work around the search."""

    # The time for estimating the dispersion when it is only reported, and the criterion does not need it.
    dispersion_seconds: float = 0.5
    # A wide matrix is stored in sparse form if at most this share of its entries is nonzero.
    max_sparse_density: float = 0.1


SETTINGS = DriverSettings()


class Request(NamedTuple):
    """The arguments of `select` that are not part of the `Problem`."""

    criterion: str
    weights_are: str
    best: int
    folds: int
    prove_sizes: bool | None
    time_limit: float | None
    callback: Callback | None
    options: ExactOptions


def _terms(problem: Problem, groups: grouping.Grouping | None) -> Terms:
    """Return the problem's terms. With groups or whole factors a model's size is its rank, and otherwise a count."""
    if groups is not None:
        if data_term(problem).nonnegative and len(groups.names) < groups.number.size:
            raise InputError.about(
                "loss",
                f"{problem.loss} holds every coefficient at 0 or above, so it cannot take a term of several columns; ",
                argument("loss", "poisson"),
                " can",
            )
        grouping.require_no_box(problem, groups)
    labels = None if groups is None else groups.number.tolist()
    return Terms.of(problem.A.shape[1], problem.keep, problem.intercept, labels)


def _compact(problem: Problem, terms: Terms) -> Problem:
    """Store the matrix in sparse form if it has a wide factor, as each dense copy of it can take gigabytes."""
    A = problem.A
    if (terms.single and terms.widest_kept.size < 2) or sparse.issparse(A) or A.shape[1] <= MAX_COLUMNS:
        return problem
    rows = []
    for column in A.T:  # SciPy's own conversion is several times slower on columns that are stored whole
        rows.append(np.flatnonzero(column != 0).astype(np.int32))
    starts = np.cumsum([0, *map(len, rows)])
    if starts[-1] > SETTINGS.max_sparse_density * A.size:
        return problem
    values = np.concatenate([column[nonzero] for column, nonzero in zip(A.T, rows, strict=True)])
    return changed(problem, A=sparse.csc_array((values, np.concatenate(rows), starts), A.shape))


def _distinct_rows(design: Design) -> int:
    """Count the different rows of [A y]. If there are more than columns, return any number above that.

    Copies of a row count once, as a row with a weight does. Rows are told apart by a random combination of their
    entries.
    """
    count = np.unique(design.loss.y).size
    if count > design.n_columns:
        return count
    mix = np.random.default_rng(0).standard_normal(design.n_columns) / np.where(design.norms > 0, design.norms, 1.0)
    return np.unique(design.times(mix).astype(np.float32) + 1j * design.loss.y).size


def _size_limited_design(problem: Problem) -> tuple[Design, str]:
    """Return the design and a note for the user.

    If the columns could fit any response exactly and the user has set no limit on the size, the design gets one.
    """
    design = noise_level.with_noise_level(design_of(problem))
    if problem.max_nonzeros is not None or problem.lambda2 or not design.loss.quadratic:
        return design, ""
    rows = _distinct_rows(design)
    limit = max(rows - design.always_included.size, 0) // 2
    if design.usable.sum() < rows or limit >= design.n_candidates:
        return design, ""
    return design.with_max_support(limit), Message(
        f"with as many columns as rows any response can be fitted exactly, so only models of up to {limit} columns "
        "are compared; ",
        argument("max_nonzeros"),
        " sets another limit",
    )


def _with_terms(design: Design, terms: Terms) -> Design:
    """Return a copy of the design that knows its terms, so that the fit of all columns can absorb a wide factor."""
    other = copy.copy(design)
    other.terms = terms
    return other


def _criterion(
    design: Design, terms: Terms, rows: float, full_dispersion: dispersion.Dispersion | None, request: Request
) -> criteria.Criterion:
    """Build the information criterion, and refuse weights that are too small for models to be ranked by it."""
    level = noise_level.for_checkpoint(design, request.options.checkpoint)
    divisor = None if full_dispersion is None else full_dispersion.value
    criterion = criteria.criterion(request.criterion, design, rows, level, terms.by_rank, divisor)
    if criterion.overflows(min(request.best - 1, criterion.max_support)):
        raise InputError.about(
            "weights",
            f"they add up to {rows:.3g} rows, at which a column costs more than it can improve any fit, and "
            "runners-up cannot be ranked; if they are not counts of rows, give ",
            argument("weights_are", "precisions"),
        )
    return criterion


def _reported_dispersion(
    design: Design, n_rows: float, known: dispersion.Dispersion | None, tracker: ScoreTracker | None, clock: Clock
) -> tuple[dispersion.Dispersion | None, str]:
    """Return the dispersion of a model of counts, and a note if it is too high for the criterion."""
    if known is None and design.loss.takes_counts and cautions.has_time(design, clock):
        known = dispersion.of_full_fit(design, n_rows, Clock(SETTINGS.dispersion_seconds))
    return known, cautions.overdispersed(tracker.criterion, known) if tracker else ""


def search(problem: Problem, features: Features, request: Request, remarks: list[str]) -> Selection:
    """Find the best model by the requested criterion. `remarks` are the notes on the input, which the result shows."""
    name = request.criterion
    options = request.options
    remarks = list(remarks)
    weights = data_term(problem).weights
    n_rows = float(weights.sum() if request.weights_are == "counts" else np.count_nonzero(weights))
    terms = _terms(problem, features.terms)
    if not options.checkpoint:  # A checkpoint's hash differs between the sparse and the dense form of a matrix.
        problem = _compact(problem, terms)
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))  # A trial fit may overflow, and is then rejected for its value.

        # Choose the trees and compile them before the clock starts.
        tree = trees.choose(problem, terms, request.best, options, request.time_limit)
        writer = trees.for_proof(tree, problem, name, request.time_limit) if options.proof else tree
        if writer is not tree:
            stack.enter_context(writer.ready())
        stack.enter_context(tree.ready())
        clock = Clock(request.time_limit, request.callback)
        stack.enter_context(interruptible(clock))

        design, limit_note = _size_limited_design(problem)
        remarks.append(_warned(limit_note))
        grouped = _with_terms(design, terms)
        full_dispersion = dispersion.required(name, grouped, n_rows, clock) if name in criteria.QUASI else None
        tracker = None
        subset_solver = BestSubsetSolver(tree, options, request.prove_sizes)
        if name in crossval.NAMES:
            tests = crossval.held_out(problem, request.weights_are, request.folds, options.seed)
            result = crossval.choose(name, problem, design, tests, features.terms, subset_solver, clock)
        else:
            criterion = _criterion(design, terms, n_rows, full_dispersion, request)
            remarks.append(cautions.weights_as_counts(problem, request.weights_are))
            remarks.append(_warned(cautions.too_few_rows(criterion, problem, design)))
            tracker = ScoreTracker(criterion, design, clock)
            earlier = old_checkpoints.criterion_of(options.checkpoint, criterion, full_dispersion)
            minimiser = Minimiser(problem, request.weights_are, subset_solver, tracker, request.best, earlier)
            result = proof_files.minimise(minimiser, writer, design.with_max_support(criterion.max_support))
            if tracker.criterion.max_support < criterion.max_support:
                remarks.append(
                    f"no model has more than {tracker.criterion.max_support} independent columns, so no more are tried"
                )
        prove_empty(result.sizes)

        full_dispersion, overdispersed = _reported_dispersion(grouped, n_rows, full_dispersion, tracker, clock)
        # With the loss "kl", a column that would lower the mean is as likely a cause, and another note says so.
        remarks.append(overdispersed if design.loss.nonnegative else _warned(overdispersed))
        remarks.append(_warned(cautions.INTERRUPTED if clock.interrupted else ""))
        scorer = Scorer(problem, features, terms, result, clock, tracker, bool(options.proof and options.checkpoint))
        return scorer.selection(
            name,
            remarks,
            max_nonzeros=tracker.criterion.max_support if tracker else design.max_support,
            rows=n_rows,
            dispersion=None if full_dispersion is None else full_dispersion.value,
        )

"""The search behind `select`, from a checked problem to its Selection."""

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
from brexbench.selection import cautions, criteria, crossval, dispersion, grouping, noise_level, proof_files, trees
from brexbench.selection.inputs import Features
from brexbench.selection.minimising import Minimiser
from brexbench.selection.result import Selection
from brexbench.selection.score_tracker import ScoreTracker
from brexbench.selection.scoring import Scorer
from brexbench.selection.size_proofs import SizeProver, prove_empty
from brexbench.selection.terms.bounds.table import MAX_COLUMNS
from brexbench.solvers.search.options import ExactOptions
from brexbench.solvers.search.running import warned

CRITERIA = (*criteria.NAMES, *crossval.NAMES)
# Seconds for the dispersion where it is only reported.
_DISPERSION_SECONDS = 0.5
# A matrix is worth storing as a sparse one up to this share of nonzeros.
_SPARSE = 0.1

_warned = partial(warned, stacklevel=4)  # the caller of select


class Request(NamedTuple):
    """The arguments of `select` that are no part of the problem."""

    criterion: str
    weights_are: str
    best: int
    folds: int
    prove_sizes: bool | None
    time_limit: float | None
    callback: Callback | None
    options: ExactOptions


def _terms(problem: Problem, groups: grouping.Grouping | None) -> Terms:
    """With groups or whole factors a size is a rank, and otherwise a count."""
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
    """The dummies of a wide factor are stored sparse, as each dense copy of them can take gigabytes."""
    A = problem.A
    if (terms.single and terms.widest_kept.size < 2) or sparse.issparse(A) or A.shape[1] <= MAX_COLUMNS:
        return problem
    rows = []
    for column in A.T:  # SciPy's own conversion is several times slower on columns that are stored whole
        rows.append(np.flatnonzero(column != 0).astype(np.int32))
    starts = np.cumsum([0, *map(len, rows)])
    if starts[-1] > _SPARSE * A.size:
        return problem
    values = np.concatenate([column[nonzero] for column, nonzero in zip(A.T, rows, strict=True)])
    return changed(problem, A=sparse.csc_array((values, np.concatenate(rows), starts), A.shape))


def _distinct_rows(design: Design) -> int:
    """The number of different rows of [A y], or a number above `design.size` if there are more.

    Copies count once, as a row with a weight does. Rows are told apart by a random combination of their entries.
    """
    count = np.unique(design.loss.y).size
    if count > design.size:
        return count
    mix = np.random.default_rng(0).standard_normal(design.size) / np.where(design.norms > 0, design.norms, 1.0)
    return np.unique(design.times(mix).astype(np.float32) + 1j * design.loss.y).size


def _size_limited_design(problem: Problem) -> tuple[Design, str]:
    """The design, with a limit on the size if the user has given none and the columns could fit any response."""
    design = noise_level.with_noise_level(design_of(problem))
    if problem.max_nonzeros is not None or problem.lambda2 or not design.loss.quadratic:
        return design, ""
    rows = _distinct_rows(design)
    limit = max(rows - design.always.size, 0) // 2
    if design.usable.sum() < rows or limit >= design.choices:
        return design, ""
    return design.with_most(limit), Message(
        f"with as many columns as rows any response can be fitted exactly, so only models of up to {limit} columns "
        "are compared; ",
        argument("max_nonzeros"),
        " sets another limit",
    )


def _with_terms(design: Design, terms: Terms) -> Design:
    """A copy that knows its factors, so that the fit of all columns can absorb a wide one."""
    other = copy.copy(design)
    other.terms = terms
    return other


def _criterion(
    design: Design, terms: Terms, rows: float, full_dispersion: dispersion.Dispersion | None, request: Request
) -> criteria.Criterion:
    level = noise_level.for_checkpoint(design, request.options.checkpoint)
    divisor = None if full_dispersion is None else full_dispersion.value
    criterion = criteria.criterion(request.criterion, design, rows, level, terms.by_rank, divisor)
    if criterion.overflows(min(request.best - 1, criterion.max_support)):
        raise InputError.about(
            "weights",
            f"they add up to {rows:.3g} rows, at which a column costs more than any fit can gain, and "
            "runners-up cannot be ranked; if they are not counts of rows, give ",
            argument("weights_are", "precisions"),
        )
    return criterion


def search(problem: Problem, features: Features, request: Request, remarks: list[str]) -> Selection:
    """`remarks` are the notes on the input."""
    name = request.criterion
    options = request.options
    remarks = list(remarks)
    weights = data_term(problem).weights
    rows = float(weights.sum() if request.weights_are == "counts" else np.count_nonzero(weights))
    terms = _terms(problem, features.terms)
    if not options.checkpoint:  # which tells a sparse problem from a dense one
        problem = _compact(problem, terms)
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))  # a trial fit may overflow, and is then rejected for its value
        tree = trees.choose(problem, terms, request.best, options, request.time_limit)
        writer = trees.for_proof(tree, problem, name, request.time_limit) if options.proof else tree
        for each in [tree] if writer is tree else [writer, tree]:
            stack.enter_context(each.ready())
        clock = Clock(request.time_limit, request.callback)
        stack.enter_context(interruptible(clock))
        design, limit_note = _size_limited_design(problem)
        remarks.append(_warned(limit_note))
        grouped = _with_terms(design, terms)
        full_dispersion = dispersion.required(name, grouped, rows, clock) if name in criteria.QUASI else None
        tracker = None
        prover = SizeProver(tree, options, request.prove_sizes)
        if name in crossval.NAMES:
            tests = crossval.held_out(problem, request.weights_are, request.folds, options.seed)
            result = crossval.choose(name, problem, design, tests, features.terms, prover, clock)
        else:
            criterion = _criterion(design, terms, rows, full_dispersion, request)
            remarks.append(cautions.weights_as_counts(problem, request.weights_are))
            remarks.append(_warned(cautions.too_few_rows(criterion, problem, design)))
            tracker = ScoreTracker(criterion, design, clock)
            minimiser = Minimiser(problem, request.weights_are, prover, tracker, request.best)
            result = proof_files.minimise(minimiser, writer, design.with_most(criterion.max_support))
            if tracker.criterion.max_support < criterion.max_support:
                remarks.append(
                    f"no model has more than {tracker.criterion.max_support} independent columns, so no more are tried"
                )
        prove_empty(result.sizes)
        if full_dispersion is None and design.loss.takes_counts and cautions.has_time(design, clock):
            full_dispersion = dispersion.of_full_fit(grouped, rows, Clock(_DISPERSION_SECONDS))
        overdispersed = cautions.overdispersed(tracker.criterion, full_dispersion) if tracker else ""
        # With kl, a column that would lower the mean is as likely a cause, and another note says that.
        remarks.append(overdispersed if design.loss.nonnegative else _warned(overdispersed))
        remarks.append(_warned(cautions.INTERRUPTED if clock.interrupted else ""))
        return Scorer(
            problem, features, terms, result, clock, tracker, bool(options.proof and options.checkpoint)
        ).selection(
            name,
            remarks,
            max_nonzeros=tracker.criterion.max_support if tracker else design.most,
            rows=rows,
            dispersion=None if full_dispersion is None else full_dispersion.value,
        )

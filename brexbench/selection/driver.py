"""The search behind `select`, from a checked problem to its Selection."""

import warnings
from typing import NamedTuple

import numpy as np

from brexbench.model.design import Design, design_of
from brexbench.model.problem import Problem, data_term
from brexbench.search.clock import Callback, Clock, interruptible
from brexbench.selection import cautions, criteria, crossval, floor, sizes
from brexbench.selection.inputs import Features
from brexbench.selection.result import Selection
from brexbench.selection.scoreboard import Scoreboard
from brexbench.selection.scoring import Scorer
from brexbench.selection.single import SingleColumns
from brexbench.selection.whole import WholeTerms
from brexbench.solvers import exact

CRITERIA = (*criteria.NAMES, *crossval.NAMES)


class Request(NamedTuple):
    """The arguments of `select` that are no part of the problem."""

    criterion: str
    weights_are: str
    best: int
    folds: int
    prove_sizes: bool | None
    time_limit: float | None
    callback: Callback | None
    options: exact.Options


def _limited(problem: Problem) -> tuple[Design, str]:
    """The design, with a limit on the size if the user has given none and the columns could fit any response."""
    design = floor.floored(design_of(problem))
    if problem.max_nonzeros is not None or problem.lambda2 or not design.loss.quadratic:
        return design, ""
    rows = sizes.distinct_rows(design)
    limit = max(rows - design.always.size, 0) // 2
    if design.usable.sum() < rows or limit >= sizes.choices(design):
        return design, ""
    return design.with_most(limit), (
        f"with as many columns as rows any response can be fitted exactly, so only models of up to {limit} columns "
        "are compared; max_nonzeros sets another limit"
    )


def _warned(note: str) -> str:
    if note:
        warnings.warn(note, UserWarning, stacklevel=4)
    return note


def search(problem: Problem, features: Features, request: Request, remarks: list[str]) -> Selection:
    """`remarks` are the notes on the input."""
    name, weights_are, best, folds, prove_sizes, time_limit, callback, settings = request
    remarks = list(remarks)
    engine: SingleColumns | WholeTerms = SingleColumns(problem, weights_are, settings, prove_sizes)
    if features.terms is not None or best > 1:
        engine = WholeTerms.of(problem, weights_are, features.terms, best, settings, prove_sizes)
    row_weights = data_term(problem).weights
    rows = float(row_weights.sum() if weights_are == "counts" else np.count_nonzero(row_weights))

    # A trial fit may overflow, and is then rejected for its value.
    with engine.ready(), np.errstate(all="ignore"):
        clock = Clock(time_limit, callback)
        design, limit_note = _limited(problem)
        remarks.append(_warned(limit_note))
        if name in crossval.NAMES:
            fold = crossval.split(problem, folds, settings.seed)
            with interruptible(clock):
                finding = crossval.choose(name, problem, design, fold, features.terms, engine, clock)
            most = design.most
        else:
            least = floor.for_checkpoint(design, settings.checkpoint)
            scores = criteria.criterion(name, design, rows, least, by_rank=features.terms is not None)
            remarks.append(cautions.weights_as_counts(problem, weights_are))
            remarks.append(_warned(cautions.too_few_rows(scores, problem, design)))
            clock = Scoreboard(scores, design, clock.remaining(), callback)
            with interruptible(clock):
                finding = engine.minimise(design.with_most(scores.most), clock)
            most = clock.criterion.most
            if most < scores.most:
                remarks.append(f"no larger model fits better, so only sizes up to {most} are compared")
        remarks.append(_warned(cautions.INTERRUPTED if clock.interrupted else ""))
        return Scorer(problem, features, finding, clock).selection(name, remarks, max_nonzeros=most, rows=rows)

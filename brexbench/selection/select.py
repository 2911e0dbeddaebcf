"""`select`: the best subset of a table's columns, by BIC, AIC or cross-validation."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from brexbench.errors import InputError, choice
from brexbench.model import checks, separation
from brexbench.model.design import Design, design_of
from brexbench.model.problem import Problem
from brexbench.search.clock import Callback, Clock, interruptible
from brexbench.search.local import sweep
from brexbench.search.local.sized import BySize
from brexbench.search.result import GAP, Progress
from brexbench.search.tree.search import warn_if_no_bound
from brexbench.selection import criteria, crossval, features, sizes
from brexbench.selection.result import Selection
from brexbench.solvers import api, exact

CRITERIA = ("bic", "aic", "cv")
# Unasked, every size is proved for up to this many columns: for least squares, and for the losses with dearer nodes.
_FEW_COLUMNS = {True: 30, False: 15}
# The nodes that such proofs may take for one table. Hard tables of 30 columns need a third of the first number. Where
# columns are dependent a node costs ten times as much and bounds less, so only the smallest sizes are tried.
_NODES, _NODES_IF_DEPENDENT = 100_000, 150
_EXACT_FIT = "the model fits exactly, up to rounding error, so its score is that of a floor on the loss"
INTERRUPTED = "Ctrl-C ended the search early"
_NO_FOLD = "no fold was finished, so this is the model with no chosen column"


@dataclass
class _Choice:
    """What a criterion made of the table of sizes."""

    size: int
    status: str
    proved: set[int]
    bound: float | None = None
    nodes: int = 0
    estimate: crossval.Estimate | None = None
    remarks: list[str] = field(default_factory=list)


def _budget(table: BySize) -> int:
    """The nodes for proofs that nobody asked for."""
    return _NODES_IF_DEPENDENT if sizes.dependent(table) else _NODES


@dataclass
class _Search:
    clock: Clock
    options: exact.Options
    prove_sizes: bool | None

    def proved_sizes(self, table: BySize) -> set[int]:
        few = sizes.choices(table.design) <= _FEW_COLUMNS[table.design.loss.quadratic]
        if not (few if self.prove_sizes is None else self.prove_sizes):
            return set()
        nodes = None if self.prove_sizes else _budget(table)
        return sizes.prove(
            table, range(1, min(table.design.most, max(table.models)) + 1), self.clock, self.options, nodes
        )

    def all_sizes(self, table: BySize) -> set[int]:
        table.fill(lambda size: True, self.clock)
        return self.proved_sizes(table)

    def by_criterion(self, table: BySize, criterion: criteria.Criterion) -> _Choice:
        proof = criteria.minimise(criterion, table, self.clock, self.options)
        proved, bound = self.proved_sizes(table), criterion.from_goal(proof.lower_bound)
        size = proof.best.size if proof.status == "converged" and not proof.message else criterion.best_size(table)
        return _Choice(size, proof.status, proved, bound, proof.nodes, remarks=[proof.message])

    def by_folds(self, table: BySize, problem: Problem, folds: int) -> _Choice:
        """The table is filled first, so that there is a model for whatever size the folds have chosen in time."""
        fold = crossval.split(problem, folds, self.options.seed)
        self.clock.report(math.inf)  # the callback needs a point before it can stop the search
        table.fill(lambda size: size <= crossval.FIRST_RANGE, self.clock)
        estimate = crossval.estimate(problem, fold, self.all_sizes, self.clock)
        if estimate is None:
            return _Choice(0, self.clock.cause(), set(), remarks=[_NO_FOLD])
        table.fill(lambda size: size < estimate.score.size, self.clock)
        proved = self.proved_sizes(table)
        if estimate.size not in proved and self.prove_sizes is None and estimate.size:
            proved |= sizes.prove(
                table, range(estimate.size, estimate.size + 1), self.clock, self.options, _budget(table) // 10
            )
        remarks = [f"only {estimate.folds} of {folds} folds were finished"] if estimate.folds < folds else []
        status = self.clock.cause() if self.clock.expired() else "converged"
        return _Choice(table.at_most(estimate.size), status, proved, estimate=estimate, remarks=remarks)


def _size_limit(problem: Problem) -> int | None:
    """A limit on the size, where the user has given none and the columns could fit any response exactly."""
    design = design_of(problem)
    if problem.max_nonzeros is not None or problem.lambda2 or not design.loss.quadratic:
        return None
    rows = sizes.distinct_rows(design)
    limit = max(rows - design.always.size, 0) // 2
    return limit if design.usable.sum() >= rows and limit < sizes.choices(design) else None


def _rows(table: BySize, chosen: _Choice, criterion: criteria.Criterion | None) -> list[dict[str, Any]]:
    rows, design, estimate = [], table.design, chosen.estimate
    for size, model in sorted(table.models.items()):
        if criterion is not None:
            scores = {"score": criterion.score(model.loss, size)}
        elif estimate is None and size == 0:
            scores = {"score": math.nan, "cv_error": math.nan}
        elif estimate is not None and size < estimate.score.size:
            scores = {"score": float(estimate.score[size]), "cv_error": float(estimate.error[size])}
        else:
            break
        support = tuple(model.x[: design.features].nonzero()[0].tolist())
        # A model that a smaller one beats is only the best found with that many columns.
        proved = size == 0 or (size in chosen.proved and table.at_most(size) == size)
        rows.append({"size": size, "support": support, "loss": model.loss, **scores, "proved": proved})
    return rows


def _selection(
    problem: Problem, name: str, criterion: criteria.Criterion | None, table: BySize, chosen: _Choice, clock: Clock,
    encoding: Any,
) -> Selection:  # fmt: skip
    """Score the chosen model from the problem's own data, and keep only the claims that hold up."""
    x, intercept = table.design.to_user(table.models[chosen.size].x)
    loss, size, rows = problem.smooth(x, intercept), problem.size(x), _rows(table, chosen, criterion)
    row = next(row for row in rows if row["size"] == chosen.size)
    row["loss"], bound, status = loss, chosen.bound, chosen.status
    if criterion is not None and bound is not None:
        row["score"] = criterion.score(loss, size)
        if bound > row["score"] + GAP:
            chosen.remarks.append("rounding error in the coefficients moves the score, so no bound is given")
        bound = None if bound > row["score"] + GAP else min(bound, row["score"])
        if bound is not None and row["score"] - bound <= GAP:
            status, row["proved"] = "optimal", True
        if table.design.loss.quadratic and loss <= criterion.goal.floor:
            chosen.remarks.append(_EXACT_FIT)
    remarks = filter(None, [*chosen.remarks, separation.remark(problem, x, intercept)])
    seconds, trace = clock.elapsed(), [point for point in clock.trace() if math.isfinite(point.j0)]
    return Selection(
        x=x, intercept=intercept, size=size, criterion=name, score=row["score"], lower_bound=bound, status=status,
        loss=loss, names=problem.feature_names, seconds=seconds, nodes=chosen.nodes, message="; ".join(remarks),
        trace=(*trace, Progress(seconds, row["score"], bound)), _rows=rows,
        _family=(problem.loss, problem.background or 0.0), _encoding=encoding, max_nonzeros=table.design.most,
    )  # fmt: skip


def _limited(problem: Problem) -> tuple[Design, str]:
    design, limit = design_of(problem), _size_limit(problem)
    if limit is None:
        return design, ""
    remark = (
        f"with as many columns as rows any response can be fitted exactly, so only models of up to {limit} columns "
        "are compared; max_nonzeros sets another limit"
    )
    warnings.warn(remark, UserWarning, stacklevel=3)
    return design.with_most(limit), remark


def select(
    A: Any, y: ArrayLike, loss: str = "ls", criterion: str = "bic", intercept: bool = True,
    time_limit: float | None = None, *, lambda2: float = 0.0, lower: Any = None, upper: Any = None,
    background: float | None = None, standardize: bool = False, max_nonzeros: int | None = None, keep: Any = None,
    weights: ArrayLike | None = None, feature_names: Any = None, folds: int = 10, prove_sizes: bool | None = None,
    callback: Callback | None = None, **options: Any,
) -> Selection:  # fmt: skip
    """Choose the columns of A that give the best model of y, and prove it for "bic" and "aic".

    The score is M·ln(RSS/M) + price·k for "ls", and 2F + price·k otherwise. M is the number of rows or the sum of their
    weights, k counts the chosen columns, and the price is ln M for "bic" and 2 for "aic". A ridge term is added to F.
    Stopped early, by the time limit, the callback or Ctrl-C, it returns its best model with a valid bound.

    Args:
        A: an array, sparse matrix or DataFrame. A text column becomes a dummy for each level but the first.
        y, loss, intercept, lambda2, lower, upper, background, standardize, max_nonzeros, keep, weights, feature_names:
            as in `Problem`. In `keep`, a text column's name stands for all of its dummies.
        criterion: "bic", "aic", or "cv" for the size with the lowest mean held-out deviance.
        time_limit: seconds for everything.
        folds: the number of folds for "cv". The option `seed` draws them.
        prove_sizes: whether to prove each row of the table `sizes`, and each fold's. By default this is done where it
            is quick: up to 30 columns for "ls", and 15 otherwise.
        callback: as in `solve`, with the score in place of J0.
        options: those of the solver "exact", such as `threads`, `seed` and `checkpoint`.

    Raises:
        InputError: for data or an option that cannot be used.
    """
    name = choice("criterion", criterion, CRITERIA)
    if priced := {"lambda0", "alpha"} & options.keys():
        raise InputError(
            f"{priced.pop()}: the criterion sets the price of a column; for a price of your own, use solve"
        )
    if prove_sizes not in (None, True, False):
        raise InputError(f"prove_sizes: should be True, False or None, not {prove_sizes!r}")
    A, encoding, feature_names, keep = features.encoded(A, feature_names, keep)
    problem = Problem(
        A, y, loss, 1.0, lambda2, lower, upper, background=background, intercept=intercept, standardize=standardize,
        max_nonzeros=max_nonzeros, keep=keep, weights=weights, feature_names=feature_names,
    )  # fmt: skip
    settings = api.prepare(problem, "exact", options)[1]
    time_limit = api.checked_limits(time_limit, callback)
    folds = checks.whole("folds", folds, 2)
    with api.warmed_up(exact, problem, settings):
        sweep.warm_up()
        clock = Clock(time_limit, callback)
        design, remark = _limited(problem)
        scorer = None if name == "cv" else criteria.Criterion(name, design)
        if scorer is not None:
            clock.units = scorer.from_goal
            warn_if_no_bound(design)
        with interruptible(clock):
            table, search = BySize(design, clock), _Search(clock, settings, prove_sizes)
            chosen = search.by_criterion(table, scorer) if scorer else search.by_folds(table, problem, folds)
        chosen.remarks.append(remark)
        if clock.interrupted:
            chosen.remarks.append(INTERRUPTED)
            warnings.warn(INTERRUPTED, UserWarning, stacklevel=2)
        return _selection(problem, name, scorer, table, chosen, clock, encoding)

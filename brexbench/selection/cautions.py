"""Notes that tell the user how far the result of a search can be trusted.

Each function returns one line, or "" if there is nothing to say.

This is part of `select`, the best-subset selection. A *term* is a set of columns that enter a model together, such as
the dummies of a factor. *Kept* columns are those that the user forces into every model. A `Design` is the whole problem
after centring and scaling, and its `separable` part holds the penalties and the box. Its `usable` columns are those
that can change a fit. The *noise level* is the loss below which a fit counts as exact, as only rounding error is left.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Ints
from brexbench.core.messages import Message, argument
from brexbench.core.problem import Problem
from brexbench.core.terms import Terms
from brexbench.selection.criteria import Criterion
from brexbench.selection.dispersion import Dispersion
from brexbench.selection.terms import absorption, rank_analysis
from brexbench.selection.terms.bounds.table import MAX_COLUMNS

INTERRUPTED = "Ctrl-C ended the search early"

TermNamer = Callable[[Iterable[int]], list[object]]  # It names the terms that some columns belong to.


class CautionSettings(NamedTuple):
    """Limits on the work and the length of a note."""

    # The time for the rank analysis that looks for the cause of an optimality gap. It serves only a note.
    analysis_seconds: float = 0.2
    # A note names at most this many columns.
    max_named: int = 8
    # A matrix product of this many multiplications takes a hundredth of a second, so it is allowed past the time limit.
    quick_work: float = 1e8


SETTINGS = CautionSettings()


def has_time(design: Design, clock: Clock) -> bool:
    """Return whether there is time to examine all columns for a note. Past the limit, only a small table is."""
    return not clock.expired() or design.n_rows * design.n_columns**2 <= SETTINGS.quick_work


def weights_as_counts(problem: Problem, weights_are: str) -> str:
    """Point out fractional weights that were taken as counts of rows."""
    weights = problem.weights
    if weights is None or weights_are != "counts" or (weights == np.floor(weights)).all():
        return ""
    return Message(
        f"the weights are not whole but were taken as counts of rows, so M is their sum, {weights.sum():.6g}, and "
        "their unit matters; ",
        argument("weights_are", "precisions"),
        f" makes M the number of rows, {np.count_nonzero(weights)}",
    )


def too_few_rows(criterion: Criterion, problem: Problem, design: Design) -> str:
    """Warn that AIC and BIC, which are asymptotic, fail once a model can have more columns than half of the rows."""
    loss = design.loss
    if criterion.name not in ("aic", "bic") or problem.lambda2 or not (loss.quadratic or loss.takes_labels):
        return ""
    largest = min(criterion.max_support, design.n_candidates)
    if 2 * largest <= criterion.n_rows - design.always_included.size or not largest:
        return ""
    return Message(
        f"{criterion.n_rows:g} rows are too few for {criterion.name.upper()} with models of up to {largest} columns, "
        "and it will choose columns of noise; ",
        argument("criterion", "aicc"),
        " corrects for that",
    )


def overdispersed(criterion: Criterion, dispersion: Dispersion | None) -> str:
    """Warn of overdispersed counts, unless the criterion corrects for them."""
    if dispersion is None or not dispersion.is_high or criterion.dispersion is not None:
        return ""
    return Message(
        f"the counts have a dispersion of {dispersion.value:.3g}, where their likelihood takes it to be 1, so "
        f"{criterion.name.upper()} will choose columns of noise; ",
        argument("criterion", "qbic"),
        " corrects for that",
    )


def untried(terms: Terms, design: Design, names: TermNamer, has_gap: bool) -> str:
    """Name the terms that have too many columns to be fitted at all or, if there is a gap, to be fitted together."""
    widths = np.bincount(terms.owner[terms.penalised & design.usable], minlength=terms.count)
    kept = np.count_nonzero(~terms.penalised & design.usable)
    if levels := absorption.kept_factor(design, terms):
        kept -= levels.dummies.size
    too_wide = np.flatnonzero((widths > 1) & (widths + kept > MAX_COLUMNS))
    absorbed = list(absorption.factors(design, terms))
    never = np.setdiff1d(too_wide, absorbed)

    def listed(numbers: Ints) -> str:
        return ", ".join(map(repr, names(np.flatnonzero(np.isin(terms.owner, numbers)))))

    limit = f"no model of over {MAX_COLUMNS:,} columns is fitted"
    if never.size and design.separable.lambda2.any():
        return f"with a ridge, {limit}, so {listed(never)} could not be tried; merge rare levels, or give no ridge"
    if never.size:
        return f"besides one factor, {limit}, so {listed(never)} could not be tried"
    if has_gap and len(absorbed) > 1 and widths.sum() + kept - widths[absorbed[0]] > MAX_COLUMNS:
        return f"besides one factor, {limit}, so {listed(np.array(absorbed))} could not all be tried together"
    return ""


def cause_of_gap(terms: Terms, design: Design, names: TermNamer, with_proof: bool) -> str:
    """Name the dependent or nearly dependent columns that may have kept a search from closing its optimality gap."""
    clock = Clock(SETTINGS.analysis_seconds)
    near = names(rank_analysis.nearly_dependent(design, terms, clock))
    if len(near) > 1:
        listed = ", ".join(map(repr, near[: SETTINGS.max_named]))
        if len(near) > SETTINGS.max_named:
            listed += ", …"
        advice = f"leaving out one of them, such as {near[-1]!r}, may give a proof"
        return f"{listed} are nearly dependent, which weakens the bounds; {advice}"
    if with_proof and rank_analysis.dependence(design, terms, clock).dependencies:
        return (
            "a proof file has weaker rules for dependent columns than the search alone; without it, or with a column "
            "of each linear dependency left out, the gap may close"
        )
    return ""


def near_noise_level(fits_exactly: bool, proved: bool) -> str:
    """Explain that no score is proved, because this model or a larger one may fit to within rounding error."""
    if not fits_exactly:
        return (
            "a larger model may fit to within rounding error, so losses below the noise level were treated as "
            "equal, and no bound on the true score follows from that"
        )
    claim = "no smaller model does, which is proved" if proved else "it is the smallest found that does"
    return (
        f"the model fits exactly, up to rounding error, and {claim}; its score is that of the noise level, so it "
        "is no bound on the true scores"
    )

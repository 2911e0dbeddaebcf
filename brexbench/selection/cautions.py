"""One line each on how far a search's result can be trusted. Each function gives "" where there is nothing to say."""

import numpy as np

from brexbench.model.design import Design
from brexbench.model.problem import Problem
from brexbench.selection.criteria import Criterion
from brexbench.selection.dispersion import Dispersion

INTERRUPTED = "Ctrl-C ended the search early"


def weights_as_counts(problem: Problem, weights_are: str) -> str:
    weights = problem.weights
    if weights is None or weights_are != "counts" or (weights == np.floor(weights)).all():
        return ""
    return (
        f"the weights are not whole but were taken as counts of rows, so M is their sum, {weights.sum():.6g}, and "
        f'their unit matters; weights_are="precisions" makes M the number of rows, {np.count_nonzero(weights)}'
    )


def too_few_rows(criterion: Criterion, problem: Problem, design: Design) -> str:
    """AIC and BIC are limits for many rows. They fail once a model can use up more than half of the rows."""
    loss = design.loss
    if criterion.name not in ("aic", "bic") or problem.lambda2 or not (loss.quadratic or loss.takes_labels):
        return ""
    largest = min(criterion.most, int(np.count_nonzero(design.penalised & design.usable)))
    if 2 * largest <= criterion.rows - design.always.size or not largest:
        return ""
    return (
        f"{criterion.rows:g} rows are too few for {criterion.name.upper()} with models of up to {largest} columns, "
        'and it will choose columns of noise; criterion="aicc" corrects for that'
    )


def overdispersed(criterion: Criterion, dispersion: Dispersion | None) -> str:
    if dispersion is None or not dispersion.is_high or criterion.dispersion is not None:
        return ""
    return (
        f"the counts have a dispersion of {dispersion.value:.3g}, where their likelihood takes it to be 1, so "
        f'{criterion.name.upper()} will choose columns of noise; criterion="qbic" or "qaic" corrects for that'
    )


def on_the_floor(fits_exactly: bool, proved: bool) -> str:
    if not fits_exactly:
        return (
            "a larger model may fit to within rounding error, so losses were compared with a floor, and no bound on "
            "the true score follows from that"
        )
    claim = "no smaller model does, which is proved" if proved else "it is the smallest found that does"
    return (
        f"the model fits exactly, up to rounding error, and {claim}; its score is that of a floor on the loss, so it "
        "is no bound on the true scores"
    )

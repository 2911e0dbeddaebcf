"""One line each on what a user should know of the input of a selection. Each gives "" if there is nothing to say."""

from typing import Any

import numpy as np

from brexbench.core.messages import Message, argument
from brexbench.core.problem import Problem, data_term
from brexbench.io.matrices import dense
from brexbench.selection.inputs import Features

# Whole numbers look like counts if the least is below this. Prices and years do not.
_SMALL_COUNT = 10
# Counts that vary this many times as much as the Poisson law allows are not sent to that loss: it would choose noise.
_OVERDISPERSED = 3.0
# A hint must cost little, so its fit takes at most so many rows, columns and steps.
_HINT_ROWS, _HINT_COLUMNS, _HINT_STEPS = 2000, 100, 8
# A note names this many columns at most.
_NAMED = 3
_WHOLE_FACTORS = argument("whole_factors", True)
_POISSON = argument("loss", "poisson")


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(map(repr, names[:_NAMED])) + more


def order_of_labels(y: Any, problem: Problem) -> str:
    """On categories whose own order is not that of the model's labels."""
    categories = getattr(getattr(y, "dtype", None), "categories", None)
    if problem.classes is None or categories is None or not hasattr(categories, "to_list"):
        return ""
    first, last = problem.classes
    if [label for label in categories.to_list() if label in (first, last)] != [last, first]:
        return ""
    return (
        f"the coefficients and predictions are for {last!r}, which sorts last, although the target's categories put "
        f"it before {first!r}; for {first!r}, fit y == {first!r}"
    )


def first_levels(features: Features, problem: Problem, remedy: str = _WHOLE_FACTORS) -> str:
    """On the factors of three or more levels whose first level bears on the result."""
    if features.encoding is None:
        return ""
    owners = features.encoding.owners
    number = np.arange(owners.size) if features.terms is None else features.terms.number
    split = []
    for index in np.flatnonzero(np.bincount(owners) > 1).tolist():
        dummies = np.flatnonzero(owners == index)
        name = features.encoding.columns[index].name
        if np.ptp(number[dummies]) and not np.isin(dummies, problem.keep).all():
            split.append(name)
    if split:
        return Message(
            f"the levels of {_some(split)} are chosen singly, so the result depends on which level sorts first; ",
            remedy,
            " chooses each factor as a whole",
        )
    return ""


def _suits_poisson(problem: Problem) -> bool:
    """By Pearson's dispersion in a rough Poisson fit of all columns or, if they are too many, of a constant.

    `dispersion.of_full_fit` would need a clock, as dependent columns can take it half a minute. A hint would then come
    and go with the machine's load, and be lost on the first run, whose time goes into compiling.
    """
    all_weights = data_term(problem).weights
    rows = np.flatnonzero(all_weights)
    rows = rows[np.random.default_rng(0).permutation(rows.size)[:_HINT_ROWS]]
    y, weights = problem.y[rows], all_weights[rows]
    A = np.ones((rows.size, 1))
    if problem.A.shape[1] <= min(_HINT_COLUMNS, rows.size / 2):
        columns = dense(problem.A[rows])
        columns = columns - columns[0]
        A = np.column_stack([A, columns / np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)])
    mean = y + 0.5
    for _ in range(_HINT_STEPS):  # of iteratively reweighted least squares
        root = np.sqrt(weights * mean)
        x, _, rank, _ = np.linalg.lstsq(root[:, None] * A, root * (np.log(mean) + y / mean - 1), rcond=None)
        mean = np.exp(np.clip(A @ x, -30, np.log(y.max() + 1) + 1))
    return bool(rows.size * np.average((y - mean) ** 2 / mean, weights=weights) <= _OVERDISPERSED * (rows.size - rank))


def loss_for_target(problem: Problem) -> str:
    loss = data_term(problem)
    if loss.nonnegative:
        hint = Message("; ", _POISSON, " fits counts that rise or fall") if _suits_poisson(problem) else ""
        return Message(
            f"with the {loss.name} loss no column can lower the mean, so one that does is never chosen", hint
        )
    y = problem.y[loss.weights > 0]
    if not loss.quadratic or not 0 <= y.min() < min(y.max(), _SMALL_COUNT) or (y != np.floor(y)).any():
        return ""
    if y.max() == 1:
        logistic = argument("loss", "logistic")
        return Message("the target is 0 or 1 and was fitted by least squares; ", logistic, " models its probability")
    if not _suits_poisson(problem):
        return ""
    return Message("the target looks like counts and was fitted by least squares; ", _POISSON, " is made for counts")


def assumed_background(problem: Problem, given: float | None) -> str:
    if problem.background is None or given is not None:
        return ""
    return Message(
        f"a background of {problem.background:g} was assumed, which holds every mean at that or more; ",
        argument("background"),
        " sets another",
    )

"""Notes on the input of a selection, such as a response that would suit another loss.

Each public function returns one line, or "" if there is nothing to say.

This is part of `select`, the best-subset selection.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.messages import Message, argument
from brexbench.core.problem import Problem, data_term
from brexbench.io.matrices import dense
from brexbench.selection.inputs import Features

_WHOLE_FACTORS = argument("whole_factors", True)
_POISSON = argument("loss", "poisson")


class NoteSettings(NamedTuple):
    """Settings of the notes, and of the rough fit that decides whether to suggest the Poisson loss."""

    # Whole numbers look like counts if the least of them is below this. Prices and years are not so small.
    small_count: int = 10
    # The Poisson loss is not suggested for counts with a higher dispersion, because it would select noise.
    max_dispersion: float = 3.0
    # A suggestion must cost little, so its fit uses a sample of at most this many rows.
    fit_rows: int = 2000
    # With more columns than this, only a constant is fitted.
    fit_columns: int = 100
    # The fit takes this many steps of iteratively reweighted least squares.
    fit_steps: int = 8
    # A note names at most this many columns.
    max_named: int = 3


SETTINGS = NoteSettings()


def _some(names: list[str]) -> str:
    """List the first few names, and count the rest."""
    more = f" and {len(names) - SETTINGS.max_named} more" if len(names) > SETTINGS.max_named else ""
    return ", ".join(map(repr, names[: SETTINGS.max_named])) + more


def order_of_labels(y: object, problem: Problem) -> str:
    """Point out a categorical response whose own order of categories is the reverse of the model's."""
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
    """Name the factors whose dummies are chosen singly, so that the result depends on their reference level."""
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
    """Return whether Pearson's dispersion is low in a rough Poisson fit.

    `dispersion.of_full_fit` is not used, because dependent columns can make it take half a minute, and so it needs a
    time limit. The suggestion would then depend on the machine's load, and be lost on a first run that compiles.
    """
    all_weights = data_term(problem).weights
    rows = np.flatnonzero(all_weights)
    rows = rows[np.random.default_rng(0).permutation(rows.size)[: SETTINGS.fit_rows]]
    y, weights = problem.y[rows], all_weights[rows]
    A = np.ones((rows.size, 1))
    if problem.A.shape[1] <= min(SETTINGS.fit_columns, rows.size / 2):
        columns = dense(problem.A[rows])
        columns = columns - columns[0]
        A = np.column_stack([A, columns / np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)])
    mean = y + 0.5
    for _ in range(SETTINGS.fit_steps):  # of iteratively reweighted least squares
        root = np.sqrt(weights * mean)
        x, _, rank, _ = np.linalg.lstsq(root[:, None] * A, root * (np.log(mean) + y / mean - 1), rcond=None)
        mean = np.exp(np.clip(A @ x, -30, np.log(y.max() + 1) + 1))
    return bool(
        rows.size * np.average((y - mean) ** 2 / mean, weights=weights) <= SETTINGS.max_dispersion * (rows.size - rank)
    )


def loss_for_target(problem: Problem) -> str:
    """Suggest another loss if the response looks binary or like counts, and state the limitation of "kl"."""
    loss = data_term(problem)
    if loss.nonnegative:
        hint = Message("; ", _POISSON, " fits counts that rise or fall") if _suits_poisson(problem) else ""
        return Message(
            f"with the {loss.name} loss no column can lower the mean, so one that does is never chosen", hint
        )
    y = problem.y[loss.weights > 0]
    if not loss.quadratic or not 0 <= y.min() < min(y.max(), SETTINGS.small_count) or (y != np.floor(y)).any():
        return ""
    if y.max() == 1:
        logistic = argument("loss", "logistic")
        return Message("the target is 0 or 1 and was fitted by least squares; ", logistic, " models its probability")
    if not _suits_poisson(problem):
        return ""
    return Message("the target looks like counts and was fitted by least squares; ", _POISSON, " is made for counts")


def assumed_background(problem: Problem, given: float | None) -> str:
    """Point out that the default background was used, if the loss has one and the user gave none."""
    if problem.background is None or given is not None:
        return ""
    return Message(
        f"a background of {problem.background:g} was assumed, which holds every mean at that or more; ",
        argument("background"),
        " sets another",
    )

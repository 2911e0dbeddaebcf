"""Detection of complete and quasi-complete separation in a fitted model, so that the user can be warned.

Under separation, the loss keeps falling along some direction of the coefficients, so it has no minimiser (Albert and
Anderson, "On the existence of maximum likelihood estimates in logistic regression models", Biometrika 71, 1984). A
row's margin is its linear predictor, signed so that a larger margin means a lower loss. A row is saturated if its
margin is so large that it is predicted almost perfectly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core.kernels.jit import AnyMatrix, Floats, Ints, Mask
from brexbench.core.messages import Message, argument
from brexbench.core.operators import is_operator
from brexbench.core.problem import Problem, data_term


class SeparationSettings(NamedTuple):
    """The thresholds and the budget of the test for separation."""

    # A row with this margin is predicted to within 1e-4. A solver that has converged takes separated rows further.
    saturated_margin: float = 9.0
    # With columns of norm 1, a singular value below this is the rounding error of an exact linear dependency.
    rank_tolerance: float = 1e-12
    # The full test needs a dense copy of the model's columns, which may have this many entries.
    max_entries: float = 2e7
    # It also factors them, which takes about a second at this many columns.
    max_columns: int = 500
    # The test runs after the solver's time limit, so its linear program is abandoned after this many seconds.
    time_limit: float = 0.5
    # The warning names at most this many columns, to stay readable.
    max_names: int = 10


SETTINGS = SeparationSettings()


class Remark(Message):
    """A warning about separation. Its type lets a caller tell it from other notes."""


def _remark(problem: Problem, columns: Ints, rows: str) -> Remark:
    """Word the warning. It recommends a ridge and not a box, because a box cannot be given for every kind of term."""
    names = problem.feature_names
    titles = [f"column {j}" if names is None else repr(names[j]) for j in columns[: SETTINGS.max_names].tolist()]
    more = f" and {columns.size - SETTINGS.max_names} more" if columns.size > SETTINGS.max_names else ""
    return Remark(
        f"{data_term(problem).separation.format(of_some_rows=rows)}, so no finite coefficients are best, and those of "
        f"{', '.join(titles)}{more} are arbitrarily large; give a ridge, such as ",
        argument("lambda2", 1),
    )


def _separating_direction(signed: Floats, saturated: Mask, can_rise: Mask, can_fall: Mask) -> Floats | None:
    """Return a direction that raises the margins of some saturated rows and changes no unsaturated row's, or None.

    `signed` holds the model's columns, with each row multiplied by its sign. The masks `can_rise` and `can_fall` say
    which coefficients are unbounded above and below. The direction is found by a linear program.
    """
    signed = signed / (np.linalg.norm(signed, axis=0) + 1e-150)
    _, singular_values, directions = np.linalg.svd(np.linalg.qr(signed[~saturated], mode="r"))
    null_space = directions[np.count_nonzero(singular_values > SETTINGS.rank_tolerance) :].T
    margin_changes = signed[saturated] @ null_space
    if not np.abs(margin_changes).max(initial=0.0) > np.sqrt(SETTINGS.rank_tolerance):
        return None
    from scipy.optimize import linprog  # slow to import, and seldom needed

    margin_changes /= np.abs(margin_changes).max()
    constraints = np.vstack([margin_changes, -margin_changes, null_space[~can_rise], -null_space[~can_fall]])
    right_sides = np.where(np.arange(len(constraints)) < len(margin_changes), 1.0, 0.0)
    best = linprog(
        -margin_changes.sum(axis=0),
        constraints,
        right_sides,
        bounds=(None, None),
        options={"time_limit": SETTINGS.time_limit},
    )
    return (
        null_space @ best.x
        if best.success and (margin_changes @ best.x).max() > np.sqrt(SETTINGS.rank_tolerance)
        else None
    )


def _separating_columns(A: AnyMatrix, signs: Floats, can_rise: Mask, can_fall: Mask) -> Mask:
    """Return a mask of the columns that separate rows on their own, as the dummy of a factor's level can.

    Such a column is nonzero only in rows whose margins it raises. This cheaper test serves for large models.
    """
    entries = sparse.csc_array(A).sign()
    agreement = signs @ entries / np.maximum(abs(entries).sum(axis=0), 1)
    return ((agreement == 1) & can_rise) | ((agreement == -1) & can_fall)


def remark(problem: Problem, x: Floats, intercept: float) -> str:
    """Return a warning if the loss has no minimiser on the support of x, and otherwise ""."""
    support = np.flatnonzero(x)
    loss = data_term(problem)
    if not loss.separation or problem.lambda2 or not support.size or is_operator(problem.A):
        return ""
    can_rise = problem.upper[support] == np.inf
    can_fall = problem.lower[support] == -np.inf
    if not (can_rise | can_fall).any():
        return ""
    rows = slice(None) if problem.weights is None else problem.weights > 0
    A = problem.A[:, support][rows]
    signs = loss.recession_signs()[rows]
    margins = signs * (A @ x[support] + intercept + loss.offset[rows])
    if margins.min() > 0 and np.where(x[support] > 0, can_rise, can_fall).all():
        return _remark(problem, support, "")
    if margins.max() < SETTINGS.saturated_margin:
        return ""
    if A.shape[0] * A.shape[1] > SETTINGS.max_entries or A.shape[1] > SETTINGS.max_columns:
        alone = _separating_columns(A, np.where(margins >= SETTINGS.saturated_margin, signs, 0.0), can_rise, can_fall)
        return _remark(problem, support[alone], " of some rows") if alone.any() else ""
    columns = A.toarray() if sparse.issparse(A) else A
    if problem.intercept:
        columns = np.column_stack([columns - columns.mean(axis=0), np.ones(signs.size)])
        can_rise = np.append(can_rise, True)
        can_fall = np.append(can_fall, True)
    direction = _separating_direction(
        columns * np.where(signs == 0, 1.0, signs)[:, None], margins >= SETTINGS.saturated_margin, can_rise, can_fall
    )
    if direction is None:
        return ""
    moves = np.abs(direction[: support.size])
    return _remark(problem, support[moves >= np.sqrt(SETTINGS.rank_tolerance) * moves.max()], " of some rows")

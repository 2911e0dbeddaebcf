"""Whether a model's columns separate some rows from the others, so that its loss has no minimum."""

from typing import Any

import numpy as np
from scipy import sparse

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.messages import Message, argument
from brexbench.core.operators import is_operator
from brexbench.core.problem import Problem, data_term

# A row with this margin is predicted to within 1e-4. A solver that has converged takes separated rows further.
_CERTAIN = 9.0
# With unit columns, a singular value below this is the rounding error of an exact dependence.
_RANK_TOLERANCE = 1e-12
# The most numbers in a dense copy of a model's columns, and the most columns that are factored in about a second.
_MOST_ENTRIES, _MOST_COLUMNS = 2e7, 500
# The remark comes after the time limit, so it is left out if it takes longer than this.
_SECONDS = 0.5
# The remark names this many columns at most.
_NAMED = 10


class Remark(Message):
    """A note on separation, which a caller can tell from other notes by its type."""


def _remark(problem: Problem, columns: Ints, rows: str) -> Remark:
    """The remedy is a ridge, as a box cannot be given for every kind of term."""
    names = problem.feature_names
    titles = [f"column {j}" if names is None else repr(names[j]) for j in columns[:_NAMED].tolist()]
    more = f" and {columns.size - _NAMED} more" if columns.size > _NAMED else ""
    return Remark(
        f"{data_term(problem).separation.format(of_some_rows=rows)}, so no finite coefficients are best, and those of "
        f"{', '.join(titles)}{more} are arbitrarily large; give a ridge, such as ",
        argument("lambda2", 1),
    )


def _escape(signed: Floats, certain: Any, rising: Any, falling: Any) -> Floats | None:
    """A direction along which some `certain` rows gain margin, and the other rows' margins stay as they are."""
    signed = signed / (np.linalg.norm(signed, axis=0) + 1e-150)
    _, strengths, directions = np.linalg.svd(np.linalg.qr(signed[~certain], mode="r"))
    free = directions[np.count_nonzero(strengths > _RANK_TOLERANCE) :].T
    gains = signed[certain] @ free
    if not np.abs(gains).max(initial=0.0) > np.sqrt(_RANK_TOLERANCE):
        return None
    from scipy.optimize import linprog  # slow to import, and seldom needed

    gains /= np.abs(gains).max()
    limits = np.vstack([gains, -gains, free[~rising], -free[~falling]])
    caps = 1.0 * (np.arange(len(limits)) < len(gains))
    best = linprog(-gains.sum(axis=0), limits, caps, bounds=(None, None), options={"time_limit": _SECONDS})
    return free @ best.x if best.success and (gains @ best.x).max() > np.sqrt(_RANK_TOLERANCE) else None


def _escape_alone(A: Any, signs: Floats, rising: Any, falling: Any) -> Any:
    """The columns, such as a level's dummy, that are 0 but in rows which gain margin along them."""
    entries = sparse.csc_array(A).sign()
    agreement = signs @ entries / np.maximum(abs(entries).sum(axis=0), 1)
    return ((agreement == 1) & rising) | ((agreement == -1) & falling)


def remark(problem: Problem, x: Floats, intercept: float) -> str:
    """What the user should know if the loss falls without end along the columns of x; otherwise ""."""
    support = np.flatnonzero(x)
    loss = data_term(problem)
    if not loss.separation or problem.lambda2 or not support.size or is_operator(problem.A):
        return ""
    rising = problem.upper[support] == np.inf
    falling = problem.lower[support] == -np.inf
    if not (rising | falling).any():
        return ""
    rows = slice(None) if problem.weights is None else problem.weights > 0
    A = problem.A[:, support][rows]
    signs = loss.escapes()[rows]
    margins = signs * (A @ x[support] + intercept + loss.offset[rows])
    if margins.min() > 0 and np.where(x[support] > 0, rising, falling).all():
        return _remark(problem, support, "")
    if margins.max() < _CERTAIN:
        return ""
    if A.shape[0] * A.shape[1] > _MOST_ENTRIES or A.shape[1] > _MOST_COLUMNS:
        alone = _escape_alone(A, signs * (margins >= _CERTAIN), rising, falling)
        return _remark(problem, support[alone], " of some rows") if alone.any() else ""
    columns = A.toarray() if sparse.issparse(A) else A
    if problem.intercept:
        columns = np.column_stack([columns - columns.mean(axis=0), np.ones(signs.size)])
        rising = np.append(rising, True)
        falling = np.append(falling, True)
    direction = _escape(columns * np.where(signs == 0, 1.0, signs)[:, None], margins >= _CERTAIN, rising, falling)
    if direction is None:
        return ""
    moves = np.abs(direction[: support.size])
    return _remark(problem, support[moves >= np.sqrt(_RANK_TOLERANCE) * moves.max()], " of some rows")

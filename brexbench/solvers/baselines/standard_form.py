"""A problem's data in the form in which a peer (another package's solver) gets them: without the user's units.

Most packages have absolute tolerances, and some break down on duplicate columns. There are two forms:

- `Standardised` is for a heuristic, which only proposes supports. Each column gets a norm of 1, and of the columns that
  are multiples of each other only one is passed on.
- `Rescaled` is for an exact solver, whose lower bound must hold for the user's problem. It is the same problem, with A
  and y each divided by a power of 2, which causes no rounding error. Duplicate columns stay, because with a ridge or a
  box the optimum may use several copies.
"""

import math
from typing import NamedTuple

import numpy as np

from brexbench.core.kernels.jit import Floats, Ints
from brexbench.core.problem import Problem


class Tuning(NamedTuple):
    """The settings of the two forms."""

    # With least squares, a heuristic gets a y whose norm is this many times the number of rows. scikit-learn's LARS
    # then ends its path at about 1e-11 of the largest penalty, just above rounding error. The least fall in the loss
    # that abess accepts from a splice, which is absolute too, becomes negligible.
    response_norm_per_row: float = 1e4
    # Two columns of norm 1 are duplicates if they are this close, up to sign. LARS cannot tell closer ones apart.
    duplicate_distance: float = 1e-7
    # Only columns whose projections on this many random vectors round to the same multiples of `hash_cell` are
    # compared. A wider cell splits fewer near-duplicates, and a narrower one leaves fewer pairs to compare.
    hash_projections: int = 4
    hash_cell: float = 1e-4
    # A norm may exceed a power of 2 by this fraction and still count as that power, so that columns which the user has
    # normalised need no copy.
    norm_rounding: float = 1e-12


TUNING = Tuning()


def usable_columns(problem: Problem) -> Ints:
    """Return the columns that the box does not fix at 0, and that are not 0 or, with an intercept, constant."""
    A = problem.A
    level = A[0] if problem.intercept else np.zeros(A.shape[1])
    varies = A[-1] != level  # The last row settles nearly all columns, without a pass over the matrix.
    others = np.flatnonzero(~varies)
    varies[others] = (A[:, others] != level[others]).any(axis=0)
    return np.flatnonzero(varies & (problem.lower < problem.upper))


def _column_norms(A: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", A, A))


def _orientations(problem: Problem, columns: Ints) -> Floats:
    """Return −1 for each column whose coefficient cannot be positive, and which is passed negated; otherwise 1."""
    return np.where(problem.upper[columns] == 0, -1.0, 1.0)


def _first_copies(A: Floats) -> tuple[Ints, Floats]:
    """For each column of A, which has norm 1, find the first column that equals it up to sign.

    Returns:
        That column's index, and the sign by which the two differ.
    """
    n_rows, n_columns = A.shape
    projections = np.random.default_rng(0).standard_normal((TUNING.hash_projections, n_rows)) @ A
    cells = np.rint(np.abs(projections) / TUNING.hash_cell)
    first = np.arange(n_columns)
    signs = np.ones(n_columns)
    waiting = np.lexsort(cells)  # The sort is stable, so each cell's columns stay in their order.
    while waiting.size:
        # Each column is compared with the first one in its cell. Those that differ from it wait for the next round.
        starts_cell = np.append(True, np.diff(cells[:, waiting]).any(axis=0))
        leaders = waiting[starts_cell][np.cumsum(starts_cell) - 1][~starts_cell]
        waiting = waiting[~starts_cell]
        sign = np.sign(np.einsum("ij,ij->j", A[:, waiting], A[:, leaders]))
        equal = _column_norms(A[:, waiting] - sign * A[:, leaders]) <= TUNING.duplicate_distance
        first[waiting[equal]] = leaders[equal]
        signs[waiting[equal]] = sign[equal]
        waiting = waiting[~equal]
    return first, signs


class Standardised:
    """The data that a heuristic gets. The problem must have a usable column, and an empty model whose loss is not 0.

    Attributes:
        A: the distinct usable columns, with norm 1 and in Fortran order. With an intercept they are centred.
        y: for least squares, the rescaled response, centred if there is an intercept. Otherwise the problem's own.
        loss, intercept: as in the problem.
        lower, upper: the box in these units. That of a column with duplicates holds the boxes of all its copies.
        positive: whether every lower bound is 0.
        lambda2: the ridge weight in these units. The peers take one weight for all columns, so it is exact only if the
            user's columns have equal norms or are standardised. Otherwise it is matched to their mean square norm.
        j0_unit: the user's J0 for one unit of the objective in these units.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.loss = problem.loss
        self.intercept = problem.intercept
        self._columns = usable_columns(problem)
        A = np.asfortranarray(problem.A[:, self._columns])
        self.y = problem.y.copy()
        y_unit = 1.0
        if problem.intercept:
            A -= A.mean(axis=0)
        if problem.loss == "ls":
            if problem.intercept:
                self.y -= self.y.mean()
            y_unit = float(np.linalg.norm(self.y)) / (TUNING.response_norm_per_row * self.y.size)
            self.y /= y_unit
        self.j0_unit = y_unit**2

        divisors = _column_norms(A) * _orientations(problem, self._columns)
        A /= divisors
        lower = problem.lower[self._columns]
        upper = problem.upper[self._columns]
        self.positive = bool(((lower == 0) | (upper == 0)).all())
        first, signs = _first_copies(A)
        # If no coefficient may be negative, the peer needs both a column and its negative.
        keys = np.where(signs < 0, first + first.size, first) if self.positive else first
        _, passed, key_places = np.unique(keys, return_index=True, return_inverse=True)
        self.A = A if np.array_equal(passed, np.arange(first.size)) else np.asfortranarray(A[:, passed])
        self.lambda2 = problem.lambda2 / float(np.mean((divisors / problem.scales[self._columns])[passed] ** 2))

        # `_passed` says which usable columns are in `A`. The other four arrays have an entry for each usable column.
        self._passed = passed
        self._first = first
        self._signs = signs
        self._x_units = y_unit / divisors
        self._has_copies = np.bincount(first)[first] > 1
        self.lower = np.zeros(passed.size)
        self.upper = np.zeros(passed.size)
        for bound in (lower, upper):
            rescaled = bound / self._x_units * signs * signs[passed[key_places]]
            np.minimum.at(self.lower, key_places, rescaled)
            np.maximum.at(self.upper, key_places, rescaled)

    def signed_labels(self) -> Floats:
        """Return the labels of a classification loss as −1 and 1."""
        return 2 * self.y - 1

    def to_user(self, coefficients: Floats) -> Floats:
        """Return the user's x for these coefficients of `A`. That of a duplicated column goes to its best copy."""
        places = np.flatnonzero(coefficients)
        chosen = self._passed[places]
        values = coefficients[places] * self._x_units[chosen]
        for i in np.flatnonzero(self._has_copies[chosen]):
            chosen[i], values[i] = self._best_copy(chosen[i], coefficients[places[i]])
        x = np.zeros(self._problem.A.shape[1])
        np.add.at(x, self._columns[chosen], values)
        return x

    def _best_copy(self, index: int, coefficient: float) -> tuple[int, float]:
        """Choose the copy of a usable column that is to carry its coefficient, and return it with the user's value.

        It is the copy whose box cuts the coefficient least. A tie goes to the least ridge, and then to the first.
        """
        problem = self._problem
        copies = np.flatnonzero(self._first == self._first[index])
        columns = self._columns[copies]
        x = coefficient * self._signs[index] * self._signs[copies] * self._x_units[copies]
        cut = np.abs((x - np.clip(x, problem.lower[columns], problem.upper[columns])) / self._x_units[copies])
        ridge = problem.lambda2 * (x * problem.scales[columns]) ** 2
        best = np.lexsort((ridge, cut))[0]
        return int(copies[best]), float(x[best])

    def unused_copies(self, x: Floats) -> Ints:
        """Return the user's columns that are 0 in x, and that duplicate one which is not."""
        duplicated = np.flatnonzero(self._has_copies)
        used = x[self._columns[duplicated]] != 0
        first = self._first[duplicated]
        return self._columns[duplicated[~used & np.isin(first, first[used])]]


def _power_of_two_above(norm: float) -> float:
    return 2.0 ** math.ceil(math.log2(norm * (1 - TUNING.norm_rounding)))


class Rescaled:
    """The data that an exact solver gets. The problem must have a usable column, no intercept, and a y that is not 0.

    Attributes:
        A: the usable columns, in Fortran order. The largest norm is above 1/2 and at most 1. A column
            whose coefficient cannot be positive is negated.
        y: for least squares, the response with a norm in the same range. Otherwise the problem's own.
        lambda0, lambda2, lower, upper: the problem's terms in these units.
        j0_unit: the user's J0 for one unit of the objective in these units.
    """

    def __init__(self, problem: Problem, writeable: bool = False) -> None:
        """`writeable` sets that flag of `A`. It is the same for all data, since numba compiles a kernel for each."""
        self._n_columns = problem.A.shape[1]
        self._columns = usable_columns(problem)
        column_unit = _power_of_two_above(_column_norms(problem.A)[self._columns].max())
        y_unit = _power_of_two_above(float(np.linalg.norm(problem.y))) if problem.loss == "ls" else 1.0
        divisors = column_unit * _orientations(problem, self._columns)
        if not writeable and self._columns.size == self._n_columns and (divisors == 1).all():
            self.A = problem.A  # No copy is charged to the peer's time.
        else:
            self.A = np.asfortranarray(problem.A[:, self._columns])
            self.A /= divisors
            self.A.flags.writeable = writeable
        self.y = problem.y / y_unit
        self.j0_unit = y_unit**2
        self.lambda0 = problem.lambda0 / self.j0_unit
        self.lambda2 = problem.lambda2 / column_unit**2
        self._x_units = y_unit / divisors
        bounds = np.array([problem.lower[self._columns], problem.upper[self._columns]])
        self.lower, self.upper = np.sort(bounds / self._x_units, axis=0)

    def from_user(self, x: Floats) -> Floats:
        """Return the coefficients of `A` for the user's x."""
        return x[self._columns] / self._x_units

    def to_user(self, coefficients: Floats) -> Floats:
        """Return the user's x for these coefficients of `A`, moved into the box."""
        x = np.zeros(self._n_columns)
        x[self._columns] = np.clip(coefficients, self.lower, self.upper) * self._x_units
        return x

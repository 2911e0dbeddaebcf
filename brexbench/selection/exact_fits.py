"""Search for the smallest least-squares model that fits the response exactly.

Adding, dropping and swapping columns fails here. Among nearly dependent columns, many large models fit exactly, and the
smallest exact fit is a neighbour of none of them. This module tries three other methods: backward elimination from an
exact fit, reweighted ℓ1 minimisation (Candès, Wakin and Boyd, 2008), and enumeration of the smallest sizes. They only
suggest supports, which the table of the best model of each size then fits for itself.

This is part of `select`, the best-subset selection. *Kept* columns are those that the user forces into every model. A
`Design` is the whole problem after centring and scaling, and its `separable` part holds the penalties and the box. Its
`usable` columns are those that can change a fit, and its `penalised` ones count toward the size. The *noise level* is
the loss below which a fit counts as exact, as only rounding error is left.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq, qr, solve_triangular

from brexbench.core.clock import Clock
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.local_search.by_size import BestBySize


class ExactFitSettings(NamedTuple):
    """Tuning settings of the search for exact fits. Columns are scaled to length 1."""

    # A loss below this share of the empty model's may be an exact fit that local search had too few digits to finish.
    nearly_exact: float = 1e-9
    # The most multiplications for factoring all columns, which cannot be interrupted. They take about half a second.
    max_factoring_work: float = 2e9
    # A column is in the span of others if its residual on them is shorter than this.
    dependent: float = 1e-13
    # Directions with a smaller singular value carry too few digits to single out a support.
    weak_singular_value: float = 1e-8
    # The number of rounds of reweighted ℓ1 minimisation. Each costs a linear program.
    rounds: int = 4
    # The offset in a weight 1/(|x| + offset), as a share of the largest coefficient. It keeps the weights finite.
    weight_offset: float = 1e-2
    # The time limit of one linear program.
    round_seconds: float = 0.5
    # Two unit vectors whose product is above this may be parallel, and are tested further.
    parallel: float = 1 - 1e-9
    # The most multiplications for enumerating the supports of one size. They take about 3 s.
    max_enumeration_work: float = 2.5e10
    # The overhead of one step of the enumeration, counted as multiplications.
    step_overhead: float = 6e5


SETTINGS = ExactFitSettings()


def _projected_out(vectors: Floats, direction: Floats) -> Floats:
    """Project the direction out of each vector."""
    unit = direction / np.linalg.norm(direction)
    return vectors - np.multiply.outer(unit, unit @ vectors)


class _System:
    """The linear system Bx = b that an exact fit solves.

    The columns have length 1, the intercept and the kept columns are projected out, and a QR factorisation has reduced
    the number of rows.
    """

    def __init__(self, table: BestBySize, columns: Ints, clock: Clock) -> None:
        design = table.compressed
        root = np.sqrt(design.loss.weights)
        block = (np.vstack([design.columns(columns), design.loss.y]) * root).T
        norms = np.linalg.norm(block[:, :-1], axis=0)
        block[:, :-1] /= np.where(norms > 0, norms, 1.0)
        if design.always_included.size:
            kept = (design.columns(design.always_included) * root).T
            basis, singular_values, _ = np.linalg.svd(kept / np.linalg.norm(kept, axis=0), full_matrices=False)
            basis = basis[:, singular_values > SETTINGS.dependent]
            block -= basis @ (basis.T @ block)
        triangle = np.asarray(np.linalg.qr(block, mode="r"))
        self.B = triangle[:, :-1]
        self.b = triangle[:, -1]
        self.tolerance = math.sqrt(2 * design.noise)
        self.clock = clock

    def _drop_costs(self, support: Ints) -> tuple[Ints, Floats] | None:
        """Return an independent subset of the support, and the residual norm that dropping each of its columns would
        add.

        The result is None if the support does not fit exactly.
        """
        if not support.size:
            return None
        Q, R, order = qr(self.B[:, support], mode="economic", pivoting=True)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > SETTINGS.dependent))
        along = self.b @ Q[:, :rank]
        if not rank or np.linalg.norm(self.b - Q[:, :rank] @ along) > self.tolerance:
            return None
        inverse = solve_triangular(R[:rank, :rank], np.eye(rank))
        return support[order[:rank]], np.abs(inverse @ along) / np.linalg.norm(inverse, axis=1)

    def pruned(self, support: Ints) -> Iterator[Ints]:
        """If the support fits exactly, drop columns for as long as it still does, and yield what is left."""
        state = self._drop_costs(support)
        if state is None:
            return
        while state is not None and not self.clock.expired():
            support, costs = state
            if costs.min() > self.tolerance:
                break
            state = self._drop_costs(support[costs > self.tolerance]) or self._drop_costs(
                np.delete(support, costs.argmin())
            )
        yield support

    def well_determined_equations(self) -> tuple[Floats, Floats]:
        """Return orthonormal rows V and a right-hand side, up to its scale, that every solution of modest norm
        satisfies.
        """
        U, singular_values, V = np.linalg.svd(self.B, full_matrices=False)
        strong = singular_values > SETTINGS.weak_singular_value
        right_side = self.b @ U[:, strong] / singular_values[strong]
        return V[strong], right_side / (np.linalg.norm(right_side) or 1.0)

    def basis_pursuit(self, V: Floats, right_side: Floats) -> Iterator[Ints]:
        """Yield the supports of solutions of least weighted ℓ1 norm.

        Each round penalises the small coefficients of the round before more heavily.
        """
        from scipy.optimize import linprog  # slow to import, and seldom needed

        weights = np.ones(V.shape[1])
        for _ in range(SETTINGS.rounds):
            if self.clock.expired():
                return
            limit = {"time_limit": SETTINGS.round_seconds}
            found = linprog(np.tile(weights, 2), A_eq=np.hstack([V, -V]), b_eq=right_side, options=limit)
            if not found.success or not found.x.any():
                return
            sizes = found.x.reshape(2, -1).sum(axis=0)
            yield from self.pruned(np.flatnonzero(sizes))
            weights = 1 / (sizes / sizes.max() + SETTINGS.weight_offset)

    def can_try_all(self, size: int) -> bool:
        """Return whether enumerating the supports of this size is within the budget."""
        rows, columns = self.B.shape
        return (
            math.comb(columns, max(size - 2, 0)) * (SETTINGS.step_overhead + rows * columns**2)
            <= SETTINGS.max_enumeration_work
        )

    def of_size(self, size: int) -> Iterator[Ints]:
        """Yield each support of this size that fits exactly, assuming that no smaller one does."""
        return self._completions([], np.arange(self.B.shape[1]), self.B, self.b, size)

    def _completions(self, chosen: list[int], free: Ints, B: Floats, b: Floats, count: int) -> Iterator[Ints]:
        """Yield each exact fit that adds `count` of the `free` columns to the `chosen` ones.

        B and b are the free columns and the response, with the chosen columns projected out.
        """
        norms = np.linalg.norm(B, axis=0)
        independent = norms > SETTINGS.dependent
        free = free[independent]
        B = B[:, independent] / norms[independent]
        if count <= 2:
            for last in self._singles(B, b) if count == 1 else self._pairs(B, b):
                yield np.array([*chosen, *free[last]])
            return
        for j in range(free.size - count + 1):
            if self.clock.expired():
                return
            rest = _projected_out(B[:, j + 1 :] * norms[independent][j + 1 :], B[:, j])
            yield from self._completions([*chosen, free[j]], free[j + 1 :], rest, _projected_out(b, B[:, j]), count - 1)

    def _singles(self, B: Floats, b: Floats) -> Ints:
        """Return the columns that fit b exactly on their own."""
        return np.argwhere(np.linalg.norm(b[:, None] - B * (b @ B), axis=0) <= self.tolerance)

    def _pairs(self, B: Floats, b: Floats) -> Ints:
        """Return the pairs of columns that fit b exactly. Such a pair is parallel once b is projected out of it."""
        across = _projected_out(B, b)
        across /= np.linalg.norm(across, axis=0) + SETTINGS.dependent**2
        pairs = np.argwhere(np.abs(across.T @ across) > SETTINGS.parallel)
        pairs = pairs[pairs[:, 0] < pairs[:, 1]][: B.size]
        if not pairs.size:
            return pairs
        first = B[:, pairs[:, 0]]
        second = B[:, pairs[:, 1]]
        second -= first * np.sum(first * second, axis=0)
        second /= np.linalg.norm(second, axis=0) + SETTINGS.dependent**2
        residual = b[:, None] - first * (b @ first)
        residual -= second * np.sum(second * residual, axis=0)
        return pairs[np.linalg.norm(residual, axis=0) <= self.tolerance]


def _exact_size(table: BestBySize) -> int:
    """Return the size of the smallest exact fit in the table or, if there is none, one more than the size limit."""
    best = table.at_most(table.design.max_support)
    return best.size if best.loss <= table.design.noise else table.design.max_support + 1


def _candidate_supports(table: BestBySize, system: _System, start: Ints) -> Iterator[Ints]:
    """Yield supports that may fit exactly, from the cheapest method to the most expensive."""
    yield from system.pruned(start)
    yield from system.pruned(np.arange(system.B.shape[1]))
    V, right_side = system.well_determined_equations()
    if V.shape[0] == V.shape[1] or not V.size:
        return  # independent columns have one solution, which pruning has found
    yield from system.basis_pursuit(V, right_side)
    size = 1
    while size < _exact_size(table) and system.can_try_all(size):
        for support in system.of_size(size):
            yield support
            if _exact_size(table) <= size:
                return
        size += 1


def search(table: BestBySize, clock: Clock) -> None:
    """If some model in the table fits exactly or nearly so, look for the smallest that does."""
    design = table.compressed
    best = table.at_most(table.design.max_support)
    nearly = best.loss <= max(SETTINGS.nearly_exact * table.models[0].loss, design.noise)
    if not design.loss.quadratic or not nearly or _exact_size(table) <= 1 or clock.expired():
        return
    columns = np.flatnonzero(design.penalised & design.usable)
    if design.n_rows * columns.size * min(design.n_rows, columns.size) > SETTINGS.max_factoring_work:
        columns = columns[best.x[columns] != 0]
    if (
        design.separable.lambda2.any()
        or design.n_rows * columns.size * min(design.n_rows, columns.size) > SETTINGS.max_factoring_work
    ):
        return
    before = _exact_size(table)
    for support in _candidate_supports(table, _System(table, columns, clock), np.flatnonzero(best.x[columns])):
        if clock.expired():
            break
        if support.size < _exact_size(table):
            table.offer_support(columns[support], clock)
    if _exact_size(table) < before:
        table.spread(_exact_size(table), clock, _exact_size(table))


@memoised
def _nearly_spans_y(design: Design) -> bool:
    """Return whether the least-squares fit of all columns is exact or nearly so."""
    root, used = np.sqrt(design.loss.weights), np.flatnonzero(design.usable)
    B = (design.columns(used) * root / design.norms[used, None]).T
    b = root * design.loss.y
    residual = b - B @ lstsq(B, b, lapack_driver="gelsy")[0]
    return bool(residual @ residual < SETTINGS.nearly_exact * (b @ b))


def expected(design: Design) -> bool:
    """Return whether there are fewer columns than rows, and together they fit exactly or nearly so."""
    small = (
        design.n_columns < design.n_rows
        and design.n_rows * design.n_columns**2 <= SETTINGS.max_factoring_work
        and design.usable.any()
    )
    return bool(design.loss.quadratic and small and _nearly_spans_y(design))


def smallest(design: Design, clock: Clock) -> Floats:
    """Return the coefficients, in the user's units, of the smallest exact fit found, or else of the best fit."""
    table = BestBySize(design, clock)
    table.fill(lambda size: True, clock)
    search(table, clock)
    return design.to_user(table.models[min(_exact_size(table), table.at_most(design.max_support).size)].x)[0]

"""The smallest model that fits exactly, for least squares.

Adds, drops and swaps are blind here: among nearly dependent columns, many large models fit exactly, and the smallest
is next to none of them. These searches only propose supports, which the table of sizes then fits for itself.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lstsq, qr, solve_triangular

from brexbench.core.clock import Clock
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.local_search.sized import BySize

# A loss below this share of the empty model's may be an exact fit that the sweeps had too few digits to finish.
_NEARLY = 1e-9
# The most multiplications in a factorisation of all columns, which cannot be interrupted: about half a second.
_MOST_FACTORING = 2e9
# A unit column with less than this left of it is in the span of the others.
_DEPENDENT = 1e-13
# Directions of the unit columns that are weaker than this carry too few digits to single out a support.
_WEAK = 1e-8
# Rounds of basis pursuit, the weight's offset as a share of the largest coefficient, and the seconds for a round.
_ROUNDS, _SOFTNESS, _ROUND_SECONDS = 4, 1e-2, 0.5
# Two unit vectors with a product above this are worth a closer look.
_PARALLEL = 1 - 1e-9
# The multiplications for trying all supports of one size, about 3 s; and what a step's calls cost in that unit.
_MOST_WORK, _STEP_WORK = 2.5e10, 6e5


def _projected_out(vectors: Floats, direction: Floats) -> Floats:
    unit = direction / np.linalg.norm(direction)
    return vectors - np.multiply.outer(unit, unit @ vectors)


class _System:
    """Bx = b, with unit columns, in as few rows as possible. The intercept and kept columns are projected out."""

    def __init__(self, table: BySize, columns: Ints, clock: Clock) -> None:
        design = table.inner
        root = np.sqrt(design.loss.weights)
        block = (np.vstack([design.columns(columns), design.loss.y]) * root).T
        norms = np.linalg.norm(block[:, :-1], axis=0)
        block[:, :-1] /= np.where(norms > 0, norms, 1.0)
        if design.always.size:
            kept = (design.columns(design.always) * root).T
            basis, singular_values, _ = np.linalg.svd(kept / np.linalg.norm(kept, axis=0), full_matrices=False)
            basis = basis[:, singular_values > _DEPENDENT]
            block -= basis @ (basis.T @ block)
        triangle = np.asarray(np.linalg.qr(block, mode="r"))
        self.B = triangle[:, :-1]
        self.b = triangle[:, -1]
        self.tolerance = math.sqrt(2 * design.noise)
        self.clock = clock

    def _drop_costs(self, support: Ints) -> tuple[Ints, Floats] | None:
        """An independent part of the support, and the residual that each drop would add. None if it does not fit."""
        if not support.size:
            return None
        Q, R, order = qr(self.B[:, support], mode="economic", pivoting=True)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT))
        along = self.b @ Q[:, :rank]
        if not rank or np.linalg.norm(self.b - Q[:, :rank] @ along) > self.tolerance:
            return None
        inverse = solve_triangular(R[:rank, :rank], np.eye(rank))
        return support[order[:rank]], np.abs(inverse @ along) / np.linalg.norm(inverse, axis=1)

    def pruned(self, support: Ints) -> Iterator[Ints]:
        """If the support fits exactly, what is left of it once no column can be dropped."""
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
        """Orthonormal rows V and a right-hand side, up to its scale, that every solution of modest size satisfies."""
        U, singular_values, V = np.linalg.svd(self.B, full_matrices=False)
        strong = singular_values > _WEAK
        right_side = self.b @ U[:, strong] / singular_values[strong]
        return V[strong], right_side / (np.linalg.norm(right_side) or 1.0)

    def basis_pursuit(self, V: Floats, right_side: Floats) -> Iterator[Ints]:
        """Solutions of least ℓ1 norm, each weighted against the small coefficients of the one before."""
        from scipy.optimize import linprog  # slow to import, and seldom needed

        weights = np.ones(V.shape[1])
        for _ in range(_ROUNDS):
            if self.clock.expired():
                return
            limit = {"time_limit": _ROUND_SECONDS}
            found = linprog(np.tile(weights, 2), A_eq=np.hstack([V, -V]), b_eq=right_side, options=limit)
            if not found.success or not found.x.any():
                return
            sizes = found.x.reshape(2, -1).sum(axis=0)
            yield from self.pruned(np.flatnonzero(sizes))
            weights = 1 / (sizes / sizes.max() + _SOFTNESS)

    def can_try_all(self, size: int) -> bool:
        rows, columns = self.B.shape
        return math.comb(columns, max(size - 2, 0)) * (_STEP_WORK + rows * columns**2) <= _MOST_WORK

    def of_size(self, size: int) -> Iterator[Ints]:
        """Each support of this size that fits exactly, if no smaller one does."""
        return self._completions([], np.arange(self.B.shape[1]), self.B, self.b, size)

    def _completions(self, chosen: list[int], free: Ints, B: Floats, b: Floats, count: int) -> Iterator[Ints]:
        """B and b are what is left of the `free` columns and of the response, beside the `chosen` columns."""
        norms = np.linalg.norm(B, axis=0)
        alive = norms > _DEPENDENT
        free = free[alive]
        B = B[:, alive] / norms[alive]
        if count <= 2:
            for last in self._singles(B, b) if count == 1 else self._pairs(B, b):
                yield np.array([*chosen, *free[last]])
            return
        for j in range(free.size - count + 1):
            if self.clock.expired():
                return
            rest = _projected_out(B[:, j + 1 :] * norms[alive][j + 1 :], B[:, j])
            yield from self._completions([*chosen, free[j]], free[j + 1 :], rest, _projected_out(b, B[:, j]), count - 1)

    def _singles(self, B: Floats, b: Floats) -> Ints:
        return np.argwhere(np.linalg.norm(b[:, None] - B * (b @ B), axis=0) <= self.tolerance)

    def _pairs(self, B: Floats, b: Floats) -> Ints:
        """Two columns span b only if they are parallel once b is projected out of them."""
        across = _projected_out(B, b)
        across /= np.linalg.norm(across, axis=0) + _DEPENDENT**2
        pairs = np.argwhere(np.abs(across.T @ across) > _PARALLEL)
        pairs = pairs[pairs[:, 0] < pairs[:, 1]][: B.size]
        if not pairs.size:
            return pairs
        first = B[:, pairs[:, 0]]
        second = B[:, pairs[:, 1]]
        second -= first * np.sum(first * second, axis=0)
        second /= np.linalg.norm(second, axis=0) + _DEPENDENT**2
        residual = b[:, None] - first * (b @ first)
        residual -= second * np.sum(second * residual, axis=0)
        return pairs[np.linalg.norm(residual, axis=0) <= self.tolerance]


def _exact_size(table: BySize) -> int:
    """The size of the smallest exact fit found, or one more than is allowed."""
    best = table.at_most(table.design.most)
    return best.size if best.loss <= table.design.noise else table.design.most + 1


def _proposals(table: BySize, system: _System, start: Ints) -> Iterator[Ints]:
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


def search(table: BySize, clock: Clock) -> None:
    """If some model in the table fits exactly or nearly so, look for the smallest that does."""
    design = table.inner
    best = table.at_most(table.design.most)
    nearly = best.loss <= max(_NEARLY * table.models[0].loss, design.noise)
    if not design.loss.quadratic or not nearly or _exact_size(table) <= 1 or clock.expired():
        return
    columns = np.flatnonzero(design.penalised & design.usable)
    if design.rows * columns.size * min(design.rows, columns.size) > _MOST_FACTORING:
        columns = columns[best.x[columns] != 0]
    if design.separable.lambda2.any() or design.rows * columns.size * min(design.rows, columns.size) > _MOST_FACTORING:
        return
    before = _exact_size(table)
    for support in _proposals(table, _System(table, columns, clock), np.flatnonzero(best.x[columns])):
        if clock.expired():
            break
        if support.size < _exact_size(table):
            table.offer_support(columns[support], clock)
    if _exact_size(table) < before:
        table.spread(_exact_size(table), clock, _exact_size(table))


@memoised
def _nearly_spans_y(design: Design) -> bool:
    root, used = np.sqrt(design.loss.weights), np.flatnonzero(design.usable)
    B = (design.columns(used) * root / design.norms[used, None]).T
    b = root * design.loss.y
    residual = b - B @ lstsq(B, b, lapack_driver="gelsy")[0]
    return bool(residual @ residual < _NEARLY * (b @ b))


def expected(design: Design) -> bool:
    """Whether all columns together, being fewer than the rows, fit exactly or nearly so."""
    small = design.size < design.rows and design.rows * design.size**2 <= _MOST_FACTORING and design.usable.any()
    return bool(design.loss.quadratic and small and _nearly_spans_y(design))


def smallest(design: Design, clock: Clock) -> Floats:
    """The user's coefficients of the smallest exact fit that can be found among single columns, or of the best fit."""
    table = BySize(design, clock)
    table.fill(lambda size: True, clock)
    search(table, clock)
    return design.to_user(table.models[min(_exact_size(table), table.at_most(design.most).size)].x)[0]

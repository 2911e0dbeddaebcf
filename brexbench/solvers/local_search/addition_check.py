"""Find the columns whose addition lowers the loss, where the quadratic prediction may hide them.

Let ã be a column less its projection on the support, s its curvature and c its slope. The Newton step for adding it
changes Ax by ã·c/s. If the residual that this predicts lies in the domain of the loss's conjugate, it is a dual point,
and proves that the column gains at most c²/s (c²/2s for `ls`), in any box. Every other column is refitted.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.local_search.fit import Fit, fit

# The most numbers in a temporary array.
_BLOCK = 2_000_000
# Below this share of its diagonal, what is found by subtraction from AᵀWA has lost too many digits.
_RELIABLE = 1e-9
# With unit columns, a singular value below this is the rounding error of an exact dependence.
_RANK_TOLERANCE = 1e-14
# The largest of 10⁸ normal draws is 6 times their root mean square. A column beyond this has heavy tails.
_HEAVY = 8.0
# The search for hidden columns may cost this many multiplications, or this many for each stored entry of A.
_LEAST_BUDGET, _BUDGET_PER_ENTRY = 5e9, 300


@memoised
def _peaks(design: Design) -> Floats:
    """The largest |a_mj| in each column."""
    ends = design.A.max(axis=0), design.A.min(axis=0)
    high, low = (np.ravel(end.toarray() if sparse.issparse(end) else end) - design.shift for end in ends)
    return np.maximum(high, -low)


def heavy_tailed(design: Design) -> bool:
    """Whether single entries can dominate a column's curvature, so that predictions are often far too low."""
    if design.loss.quadratic:
        return False
    return bool((_peaks(design) * np.sqrt(design.rows) > _HEAVY * design.norms).any())


class AdditionCheck:
    """The additions to one fit. `complete` turns False if some had to be left untried."""

    def __init__(self, design: Design, at: Fit, clock: Clock) -> None:
        self.design = design
        self.at = at
        self.clock = clock
        self.complete = True
        self._budget = max(_LEAST_BUDGET, _BUDGET_PER_ENTRY * design.matrix.values.size)
        self._basis = self._orthonormal()
        self._c = design.correlations(at.residual)
        self._factor = 0.5 if design.loss.quadratic else 1.0
        # A change d in Ax stays in the domain while d·rise ≤ 1 and −d·fall ≤ 1 in every row.
        self._rise = np.empty(design.rows)
        self._fall = np.empty(design.rows)
        z = design.times(at.point(design.size))
        losses.strains(design.loss.rows, z, at.residual, 1.0, self._rise)
        losses.strains(design.loss.rows, z, at.residual, -1.0, self._fall)

    def _orthonormal(self) -> Floats:
        """Rows P that span the support's columns, with PᵀP = A·H⁻¹·Aᵀ."""
        columns = self.design.columns(self.at.support)
        ridge = self.design.separable.lambda2[self.at.support]
        B = np.hstack([columns * np.sqrt(self.at.curvature), np.diag(np.sqrt(ridge))])
        norms = np.linalg.norm(B, axis=1, keepdims=True) + 1e-150
        B /= norms
        squares, vectors = np.linalg.eigh(B @ B.T)
        values = np.sqrt(np.abs(squares))
        if squares.min(initial=1.0) < _RELIABLE:
            vectors, values, _ = np.linalg.svd(B, full_matrices=False)
        rank = values > _RANK_TOLERANCE
        return (vectors[:, rank] / values[rank]).T @ (columns / norms)

    def _suspects(self, needed: float) -> Ints:
        """The columns that a bound from products with A cannot clear, the most promising first."""
        design = self.design
        c = self._c
        W = self.at.curvature
        diagonal = design.squares(W)
        explained = np.zeros(design.size)
        height = _BLOCK // design.size + 16
        for start in range(0, len(self._basis), height):
            explained += np.sum(design.correlations(self._basis[start : start + height] * W) ** 2, axis=0)
        s = np.maximum(diagonal * (1 - _RELIABLE) - explained, 0.0) + design.separable.lambda2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = np.abs(c) / s
            cleared = self._factor * np.abs(c) * step <= needed
            if not design.loss.quadratic:
                reach = _peaks(design) + np.sqrt(explained * np.sum(self._basis**2, axis=0).max())
                cleared &= step * reach * max(self._rise.max(), self._fall.max()) <= 1
            # By convexity a column gains at most its slope times the room in its box.
            cleared |= (c == 0) | (c * np.where(c > 0, design.separable.upper, design.separable.lower) <= needed)
            cleared[self.at.support] = True
            suspects = np.flatnonzero(design.usable & ~cleared)
            return suspects[np.argsort(-np.abs(c * step)[suspects])]

    def _uncleared(self, columns: Ints, needed: float) -> Ints:
        """Those of `columns` that the same bound cannot clear when ã is formed."""
        W = self.at.curvature
        c = self._c[columns]
        rest = self.design.columns(columns)
        rest -= (rest * W) @ self._basis.T @ self._basis
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = c / (rest**2 @ W + self.design.separable.lambda2[columns])
            rest *= step[:, None]
            inside = np.maximum(rest * self._rise, -rest * self._fall).max(axis=1) <= 1
            return columns[~(inside & (self._factor * c * step <= needed))]

    def _affords(self, work: float) -> bool:
        self._budget -= work
        self.complete = self._budget >= 0 and not self.clock.expired()
        return self.complete

    def additions(self, needed: float) -> Iterator[Fit]:
        """The fits with one more column whose loss is lower by more than `needed`."""
        design = self.design
        at = self.at
        if at.loss <= needed + design.noise:
            return
        suspects = self._suspects(needed)
        width = _BLOCK // (8 * design.rows) + 1
        target = at.j0 + design.lambda0 - needed
        per_column = design.rows * (at.support.size + 8)  # the passes over the rows cost as much as eight columns
        for start in range(0, suspects.size, width):
            block = suspects[start : start + width]
            if not self._affords(2.0 * block.size * per_column):
                return
            for j in self._uncleared(block, needed):
                if not self._affords(per_column * (at.support.size + 8)):
                    return
                trial = fit(design, np.append(at.support, j), np.append(at.coefficients, 0.0), self.clock, target, 0.0)
                if trial.loss < at.loss - needed:
                    yield trial

"""An exact forward step for the local search: find every column whose addition lowers the loss by a given amount.

The quadratic predictions of `moves` can miss such a column, above all if it has heavy tails. This check instead rules
columns out by weak duality, and refits the support with each column that remains.

Let ã be a column minus its projection on the support's columns, s the curvature of the loss along ã, and c the column's
correlation with the residual. The Newton step for adding it changes Ax by ã·c/s. If the residual that this step
predicts lies in the domain of the loss's convex conjugate, it is dual feasible. It then proves that the column lowers
the loss by at most c²/s, or c²/(2s) for least squares, in any box.

A `Design` is the whole problem after centring and scaling, and its `separable` part holds the penalties and the box.
Its `usable` columns are those that can change a fit. The *noise level* is the loss below which a fit counts as exact,
as only rounding error is left.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from brexbench.core import losses
from brexbench.core.clock import Clock
from brexbench.core.design import Design, memoised
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.local_search.fit import Fit, fit


class AdditionCheckSettings(NamedTuple):
    """The tuning settings of the exact forward step."""

    # The most entries in a temporary array, which trades memory against the number of products.
    max_block_entries: int = 2_000_000
    # A value computed from the Hessian by subtraction has lost too many digits below this fraction of the diagonal.
    min_reliable_fraction: float = 1e-9
    # With columns of length 1, a singular value below this is the rounding error of an exact linear dependency.
    rank_tolerance: float = 1e-14
    # A column has heavy tails if an entry exceeds this multiple of their root mean square. Even the largest of 10⁸
    # normal draws is only about 6 times theirs.
    heavy_tail_ratio: float = 8.0
    # One check may cost `min_budget` multiplications, or `budget_per_entry` for each stored entry of A if that is more.
    # This keeps it from dominating the search when few columns can be ruled out.
    min_budget: float = 5e9
    budget_per_entry: int = 300
    # In that budget, the passes over the rows count as much as this many more columns in the support.
    row_pass_columns: int = 8


SETTINGS = AdditionCheckSettings()


@memoised
def _largest_entries(design: Design) -> Floats:
    """Return the largest absolute entry of each column."""
    ends = design.A.max(axis=0), design.A.min(axis=0)
    high, low = (np.ravel(end.toarray() if sparse.issparse(end) else end) - design.shift for end in ends)
    return np.maximum(high, -low)


def heavy_tailed(design: Design) -> bool:
    """Return whether single entries can dominate a column's curvature, which makes the predictions unreliable."""
    if design.loss.quadratic:
        return False
    return bool((_largest_entries(design) * np.sqrt(design.n_rows) > SETTINGS.heavy_tail_ratio * design.norms).any())


class AdditionCheck:
    """The check at one fit. `complete` becomes False if the budget or the time ran out with columns left untried."""

    def __init__(self, design: Design, current: Fit, clock: Clock) -> None:
        self.design = design
        self.current = current
        self.clock = clock
        self.complete = True
        self._budget = max(SETTINGS.min_budget, SETTINGS.budget_per_entry * design.matrix.values.size)
        self._basis = self._projection_basis()
        self._c = design.correlations(current.residual)
        self._bound_factor = 0.5 if design.loss.quadratic else 1.0
        # After a change d in Ax, the predicted residual is dual feasible if d·rise ≤ 1 and −d·fall ≤ 1 in every row.
        self._rise = np.empty(design.n_rows)
        self._fall = np.empty(design.n_rows)
        z = design.times(current.point(design.n_columns))
        losses.step_ratios(design.loss.kernel_data, z, current.residual, 1.0, self._rise)
        losses.step_ratios(design.loss.kernel_data, z, current.residual, -1.0, self._fall)

    def _projection_basis(self) -> Floats:
        """Return P with PᵀP = A·H⁻¹·Aᵀ, where A holds the support's columns and H is their Hessian."""
        columns = self.design.columns(self.current.support)
        ridge = self.design.separable.lambda2[self.current.support]
        B = np.hstack([columns * np.sqrt(self.current.curvature), np.diag(np.sqrt(ridge))])
        norms = np.linalg.norm(B, axis=1, keepdims=True) + 1e-150
        B /= norms
        squares, vectors = np.linalg.eigh(B @ B.T)
        values = np.sqrt(np.abs(squares))
        if squares.min(initial=1.0) < SETTINGS.min_reliable_fraction:
            vectors, values, _ = np.linalg.svd(B, full_matrices=False)
        independent = values > SETTINGS.rank_tolerance
        return (vectors[:, independent] / values[independent]).T @ (columns / norms)

    def _candidates(self, min_decrease: float) -> Ints:
        """Return the columns that a cheap bound, which does not form ã, cannot rule out, most promising first."""
        design = self.design
        c = self._c
        W = self.current.curvature
        diagonal = design.squares(W)
        explained = np.zeros(design.n_columns)  # the part of that diagonal that the support's columns account for
        height = SETTINGS.max_block_entries // design.n_columns + 16
        for start in range(0, len(self._basis), height):
            explained += np.sum(design.correlations(self._basis[start : start + height] * W) ** 2, axis=0)
        s = np.maximum(diagonal * (1 - SETTINGS.min_reliable_fraction) - explained, 0.0) + design.separable.lambda2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = np.abs(c) / s
            ruled_out = self._bound_factor * np.abs(c) * step <= min_decrease
            if not design.loss.quadratic:
                # This bounds the largest entry of ã.
                largest = _largest_entries(design) + np.sqrt(explained * np.sum(self._basis**2, axis=0).max())
                ruled_out &= step * largest * max(self._rise.max(), self._fall.max()) <= 1
            # By convexity, a column lowers the loss by at most its correlation times its bound.
            bound = np.where(c > 0, design.separable.upper, design.separable.lower)
            ruled_out |= (c == 0) | (c * bound <= min_decrease)
            ruled_out[self.current.support] = True
            candidates = np.flatnonzero(design.usable & ~ruled_out)
            return candidates[np.argsort(-np.abs(c * step)[candidates])]

    def _not_ruled_out(self, columns: Ints, min_decrease: float) -> Ints:
        """Return those of `columns` that the bound cannot rule out even when ã is formed."""
        W = self.current.curvature
        c = self._c[columns]
        projected = self.design.columns(columns)
        projected -= (projected * W) @ self._basis.T @ self._basis
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = c / (projected**2 @ W + self.design.separable.lambda2[columns])
            projected *= step[:, None]
            feasible = np.maximum(projected * self._rise, -projected * self._fall).max(axis=1) <= 1
            return columns[~(feasible & (self._bound_factor * c * step <= min_decrease))]

    def _spend(self, work: float) -> bool:
        """Take this many multiplications from the budget, and return whether the check may go on."""
        self._budget -= work
        self.complete = self._budget >= 0 and not self.clock.expired()
        return self.complete

    def additions(self, min_decrease: float) -> Iterator[Fit]:
        """Yield the fits with one more column whose loss is lower by more than `min_decrease`."""
        design = self.design
        current = self.current
        if current.loss <= min_decrease + design.noise:
            return
        candidates = self._candidates(min_decrease)
        width = SETTINGS.max_block_entries // (8 * design.n_rows) + 1
        target = current.j0 + design.lambda0 - min_decrease
        per_column = design.n_rows * (current.support.size + SETTINGS.row_pass_columns)
        for start in range(0, candidates.size, width):
            block = candidates[start : start + width]
            if not self._spend(2.0 * block.size * per_column):
                return
            for j in self._not_ruled_out(block, min_decrease):
                if not self._spend(per_column * (current.support.size + SETTINGS.row_pass_columns)):
                    return
                support, coefficients = np.append(current.support, j), np.append(current.coefficients, 0.0)
                trial = fit(design, support, coefficients, self.clock, target, overlooked=0.0)
                if trial.loss < current.loss - min_decrease:
                    yield trial

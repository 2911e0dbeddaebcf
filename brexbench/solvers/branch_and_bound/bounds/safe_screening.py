"""A safe screening rule, which spares most products with the columns outside a working set (see `outside`).

By Cauchy-Schwarz, |⟨a_j, u⟩| ≤ |⟨a_j, u₀⟩| + ‖a_j‖·‖u − u₀‖. A stage of the search that is repeated, after columns have
joined the set, meets nearly the same dual points u. So only the few columns that were close to their thresholds at an
earlier point u₀ need a new product. A column's *threshold* is the |⟨a_j, u⟩| above which it would lower a bound, and
its *normalised correlation* is |⟨a_j, u⟩| divided by that.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. A `Design` is the whole
problem after centring and scaling. A *working set* is the subset of the columns to which the search of a wide problem
is restricted. `gamma(n)` bounds the relative rounding error of a sum of n products.
"""

from typing import NamedTuple

import numpy as np

from brexbench.core.accurate import gamma
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.branch_and_bound.bounds import outside, rounding
from brexbench.solvers.branch_and_bound.bounds.outside import LOWERED, DualPointBatch


class ScreeningSettings(NamedTuple):
    """When the screening rule is used. No setting affects its validity."""

    # A point counts as near an earlier one if the rule leaves at most this share of the columns to be multiplied.
    max_unscreened_share: float = 0.5
    # That share is estimated from about this many columns, to save time.
    sample_size: int = 1000
    # Points at about the same distance share their columns. This many make an efficient matrix product.
    group_size: int = 64
    # Past this many earlier points, or past `max_points_per_column` for each column, finding the nearest costs too
    # much, and all are forgotten.
    max_points: int = 4000
    max_points_per_column: float = 0.1


SETTINGS = ScreeningSettings()


def _distances(points: Floats, seen: Floats) -> Floats:
    """Return, for each point, an upper bound on its distance from the nearest of those `seen`."""
    if not len(seen):
        return np.full(len(points), np.inf)
    nearest = np.argmin(np.einsum("ij,ij->i", seen, seen) - 2 * points @ seen.T, axis=1)
    differences = np.abs(points - seen[nearest])
    largest = differences.max(axis=1, keepdims=True)  # dividing by it keeps the squares from underflow
    relative = np.linalg.norm(differences / np.where(largest > 0, largest, 1.0), axis=1)
    return largest[:, 0] * relative * (1 + gamma(points.shape[1]))


class ScreeningRule:
    """Remembers the points that were multiplied by all columns, and each column's largest correlation there."""

    def __init__(self, design: Design, limits: Floats) -> None:
        self._design = design
        self._limits = limits
        self._forget()

    def _forget(self) -> None:
        self._seen = np.empty((0, self._design.n_rows))
        self._largest = np.zeros(self._design.n_columns)

    def _radii(self, uncertainty: float) -> Floats:
        """Return, by column, a distance from the earlier points within which it stays below its threshold."""
        design = self._design
        radii = np.empty(design.n_columns)
        for block in outside.blocks(design, None, 1):
            with np.errstate(divide="ignore", invalid="ignore"):
                room = LOWERED * (LOWERED - self._largest[block]) * self._limits[:, block].min(axis=0)
                room -= uncertainty * rounding.lengths(design)[block]
                radii[block] = room / outside.norm_bounds(design, block)
        return np.nan_to_num(radii, copy=False, nan=0.0)

    def normalised_correlations(self, points: DualPointBatch, inside: Ints) -> Floats:
        """Return each column's largest normalised correlation at these points and the earlier ones.

        A column that is `inside` the working set gets 0. One that the rule screens out is certainly at or below 1, but
        its entry may be too low.
        """
        design = self._design
        if len(self._seen) > min(SETTINGS.max_points, SETTINGS.max_points_per_column * design.n_columns):
            self._forget()
        radii = self._radii(points.uncertainty)
        radii[inside] = np.inf
        away = _distances(points.u, self._seen)
        sample = radii[:: max(design.n_columns // SETTINGS.sample_size, 1)]
        is_near = away < np.quantile(sample, SETTINGS.max_unscreened_share, method="lower")
        if not is_near.all():
            self._see(points.chosen(~is_near))
        result = self._largest.copy()
        near = np.flatnonzero(is_near)[np.argsort(away[is_near])]
        for start in range(0, near.size, SETTINGS.group_size):
            group = near[start : start + SETTINGS.group_size]
            in_doubt = np.flatnonzero(radii <= away[group].max())
            outside.raise_normalised_correlations(result, design, self._limits, points.chosen(group), in_doubt)
        result[inside] = 0.0
        return result

    def _see(self, points: DualPointBatch) -> None:
        outside.raise_normalised_correlations(self._largest, self._design, self._limits, points)
        self._seen = np.vstack([self._seen, points.u])

"""Spare most products with the outside columns at a point that is near one which was already checked.

By Cauchy-Schwarz, |c_j(u)| ≤ |c_j(u₀)| + ‖a_j‖·‖u − u₀‖. A stage that is done again meets nearly the same points, so
only the few columns that were close to a profit need a second look.
"""

import numpy as np

from brexbench.core.accurate import gamma
from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats, Ints
from brexbench.solvers.branch_and_bound.bounds import outside, rounding
from brexbench.solvers.branch_and_bound.bounds.outside import LOWERED, Points

# A point is near if this share of the columns is still in doubt, at most. That is judged from a sample of this size.
_MOST_IN_DOUBT, _SAMPLE = 0.5, 1000
# Points at about the same distance share their columns. This many make an efficient product.
_GROUP = 64
# Past this many points, or this share of the columns, the search for the nearest costs too much, and all are forgotten.
_MOST_SEEN, _SEEN_SHARE = 4000, 0.1


def _distances(points: Floats, seen: Floats) -> Floats:
    """For each point, at least its distance to one of those seen, and seldom more than that to the nearest."""
    if not len(seen):
        return np.full(len(points), np.inf)
    nearest = np.argmin(np.einsum("ij,ij->i", seen, seen) - 2 * points @ seen.T, axis=1)
    differences = np.abs(points - seen[nearest])
    largest = differences.max(axis=1, keepdims=True)  # dividing by it keeps the squares from underflow
    relative = np.linalg.norm(differences / np.where(largest > 0, largest, 1.0), axis=1)
    return largest[:, 0] * relative * (1 + gamma(points.shape[1]))


class Screen:
    """Remembers the points that were multiplied by all columns, and each column's largest pressure among them."""

    def __init__(self, design: Design, limits: Floats) -> None:
        self._design = design
        self._limits = limits
        self._forget()

    def _forget(self) -> None:
        self._seen = np.empty((0, self._design.rows))
        self._largest = np.zeros(self._design.size)

    def _radii(self, uncertainty: float) -> Floats:
        """By column, a distance from the points seen within which it has no profit."""
        design = self._design
        radii = np.empty(design.size)
        for block in outside.blocks(design, None, 1):
            with np.errstate(divide="ignore", invalid="ignore"):
                room = LOWERED * (LOWERED - self._largest[block]) * self._limits[:, block].min(axis=0)
                radii[block] = (room - uncertainty * rounding.lengths(design)[block]) / outside.reaches(design, block)
        return np.nan_to_num(radii, copy=False, nan=0.0)

    def pressures(self, points: Points, inside: Ints) -> Floats:
        """By column, at least its largest pressure at these points and those seen. It is 0 for the columns `inside`.

        A column that is spared has no profit, but its pressure may be higher than this says.
        """
        design = self._design
        if len(self._seen) > min(_MOST_SEEN, _SEEN_SHARE * design.size):
            self._forget()
        radii = self._radii(points.uncertainty)
        radii[inside] = np.inf
        away = _distances(points.u, self._seen)
        is_near = away < np.quantile(radii[:: max(design.size // _SAMPLE, 1)], _MOST_IN_DOUBT, method="lower")
        if not is_near.all():
            self._see(points.chosen(~is_near))
        result = self._largest.copy()
        near = np.flatnonzero(is_near)[np.argsort(away[is_near])]
        for start in range(0, near.size, _GROUP):
            group = near[start : start + _GROUP]
            in_doubt = np.flatnonzero(radii <= away[group].max())
            outside.raise_pressures(result, design, self._limits, points.chosen(group), in_doubt)
        result[inside] = 0.0
        return result

    def _see(self, points: Points) -> None:
        outside.raise_pressures(self._largest, self._design, self._limits, points)
        self._seen = np.vstack([self._seen, points.u])

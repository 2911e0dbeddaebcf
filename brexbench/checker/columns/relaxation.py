"""Gains, and the two facts that make them finite or smaller: a diagonal that the loss can_extract, and a box."""

from functools import lru_cache
from typing import BinaryIO

import numpy as np

from ..blocks import Array, Block, read_again, require
from ..design import Design, DualPoint
from ..rounding import EPS, TINY
from . import bases
from .nodes import KEPT, ColumnNode

_MIN_LIMIT = 1e-100  # a model exceeds an end by a factor, which an end of 0 would not have
_CACHED_VARIABLES = 2**20  # about 60 MB of relaxations


class Relaxation:
    """What is proved of the models whose columns are all in a set S. With no block, S is all and nothing is stated.

    Attributes:
        items: the items of S that have an end above 0. The other arrays follow them.
        ceiling: a bound on the loss of the models outside the box. It is 0 if a stated fact is not proved.
        basis: the name of the basis that all of this is in, and its points too.
        mixed_items: both items of each column that took part in changing the basis.
    """

    def __init__(self, known: bases.Bases, block: Block | None = None) -> None:
        self.basis = "[]" if block is None else bases.name(block)
        design, self._mixed = known.named(self.basis)
        stated = np.arange(design.n_columns) if block is None else block.distinct("columns", design.n_columns)
        variables = (2 * np.sort(stated)[:, None] + [0, 1]).ravel()
        self.variables = variables[design.limits[variables] > 0]
        # A mixed column may be used whatever the node allows, so it must be in S unless it is 0.
        self.outside_bound = np.inf if (np.isin(self._mixed, stated) | design.is_zero[self._mixed]).all() else 0.0
        self.mixed_variables = (2 * self._mixed[:, None] + [0, 1]).ravel()
        self._scope = np.union1d(self.variables, self.mixed_variables)
        self._count = design.limits.size
        self._columns = self.variables // 2
        self._signs = 1.0 - 2 * (self.variables % 2)
        self._norms = design.norms[self._columns]
        self._limits = design.limits[self.variables]
        self._ridge = design.ridge_below[self._columns]
        self._diagonal: Array | None = None
        if block is not None and block.floats("items").size:
            self._tighten_box(design, block)
        if block is not None and block.floats("diagonal").size:
            self._extract_diagonal(design, stated, block.floats("diagonal", stated.size))

    def holds_for(self, node: ColumnNode) -> bool:
        """Whether the node allows no column outside S, and each of its models has every mixed column."""
        if np.count_nonzero(node.states[self._scope]) < np.count_nonzero(node.states):
            return False
        return all(node.states[2 * j : 2 * j + 2].max() == KEPT or node.requires(j) for j in self._mixed.tolist())

    def conjugates(self, point: DualPoint) -> tuple[float, Array]:
        """D and every item's gain: in the box, a model's loss is at least D less its items' gains."""
        conjugates = np.zeros(self._count)
        D, conjugates[self.variables] = self._conjugates_in_scope(point)
        if self._mixed.size:  # a mixed column's new coefficient may have either sign
            by_column = conjugates.reshape(-1, 2)
            by_column[self._mixed] = by_column[self._mixed].max(axis=1, keepdims=True)
        return D, conjugates

    def _conjugates_in_scope(self, point: DualPoint) -> tuple[float, Array]:
        slopes = self._slopes(point)
        if self._diagonal is not None and point.x is not None:
            x = point.x[self._diagonal_columns]
            if np.count_nonzero(x) == np.count_nonzero(point.x):
                slopes += self._signs * self._extracted * point.x[self._columns]
                return point.D + self._diagonal @ x**2 / 2, _conjugates(
                    slopes, self._ridge + self._extracted, self._limits
                )
        return point.D, _conjugates(slopes, self._ridge, self._limits)

    def _slopes(self, point: DualPoint) -> Array:
        """The most that ±c_j can be."""
        return self._signs * point.c[self._columns] + point.error * self._norms

    def _extract_diagonal(self, design: Design, stated: Array, diagonal: Array) -> None:
        nonzero = ~design.is_zero[stated]
        if not design.can_extract(stated[nonzero], diagonal[nonzero]):
            self.outside_bound = 0.0
            return
        by_column = np.zeros(design.n_columns)
        by_column[stated] = diagonal
        self._diagonal_columns = stated[nonzero]
        self._diagonal = diagonal[nonzero]
        self._extracted = by_column[self._columns]

    def _tighten_box(self, design: Design, block: Block) -> None:
        listed = block.distinct("items", design.limits.size)
        limits = np.fmax(block.floats("ends", listed.size), _MIN_LIMIT)
        points = block.floats("points")
        require(points.size in (design.n_rows, listed.size * design.n_rows), "`points` should be one u, or one an item")
        points = points.reshape(-1, design.n_rows)

        # An item whose end does not fall is never exceeded, and is as good as unlisted.
        is_tighter = np.isin(listed, self.variables) & (limits < design.limits[listed])
        faces = np.searchsorted(self.variables, listed[is_tighter])
        self._limits[faces] = limits[is_tighter]
        tightened = np.isin(self.variables, listed[is_tighter])
        shared = len(points) == 1
        points = points if shared else points[is_tighter]
        for start in range(0, len(points), design.batch):
            for index, point in enumerate(design.points_from_u(points[start : start + design.batch]), start):
                bound = self._bound_outside(point, faces if shared else faces[index : index + 1], tightened)
                self.outside_bound = min(self.outside_bound, bound)

    def _bound_outside(self, point: DualPoint, faces: Array, tightened: Array) -> float:
        """A bound on the loss of the models that exceed the box most at one of these items."""
        slopes = self._slopes(point)
        conjugates = _conjugates(slopes, np.where(tightened, 0, self._ridge), self._limits)
        rate = (self.variables.size + 8) * EPS  # of a sum over the items. Each part moves by it in the safe direction
        listed = (1 + rate) * self._of_other_columns(np.where(tightened, conjugates, 0), faces)
        unlisted = (1 + rate) * self._of_other_columns(np.where(tightened, 0, conjugates), faces)
        growth = (1 - rate) * -slopes[faces] * self._limits[faces] - listed - TINY
        losses = point.D - rate * abs(point.D) - unlisted + growth
        return float(np.where((growth >= 0) & np.isfinite(losses), losses, 0).min(initial=np.inf))

    def _of_other_columns(self, conjugates: Array, faces: Array) -> Array:
        """For each face, the sum over the items of all other columns. A total less its own could cancel."""
        before = np.append(0, np.cumsum(conjugates))
        after = np.append(np.cumsum(conjugates[::-1])[::-1], 0)
        own = self._columns[faces]
        return before[self._columns.searchsorted(own, "left")] + after[self._columns.searchsorted(own, "right")]


class Relaxations:
    """The relaxations by number. A long search states many, so one that is long unused is read and proved again."""

    def __init__(self, design: Design, file: BinaryIO) -> None:
        self._bases = bases.Bases(design)
        self._plain = Relaxation(self._bases)
        self._starts: dict[int, int] = {}
        capacity = max(_CACHED_VARIABLES // (design.limits.size + 32), 4)
        self._at = lru_cache(capacity)(lambda start: Relaxation(self._bases, read_again(file, start)))

    def state(self, block: Block) -> None:
        require(block.integer("number") > 0, "relaxation 0 has a block")
        self._starts[block.integer("number")] = block.start
        self._at(block.start)

    def basis(self, number: int) -> str:
        return self[number].basis

    def design(self, basis: str) -> Design:
        return self._bases.named(basis).design

    def __getitem__(self, number: int) -> Relaxation:
        require(number == 0 or number in self._starts, "a bound is under a relaxation that has not been stated")
        return self._at(self._starts[number]) if number else self._plain


def _conjugates(slopes: Array, ridge: Array, limits: Array) -> Array:
    """The largest slope·t − ridge·t²/2 for t from 0 to the end. What is not a number counts as ∞.

    As ridge·t ≤ slope, the difference loses at most one bit, and the gain is within 2ε. An error in t costs its square.
    """
    t = np.minimum(slopes / ridge, limits)
    t = np.fmax(t, 0, out=t)
    return np.fmin(t * (slopes - 0.5 * ridge * t), np.inf)

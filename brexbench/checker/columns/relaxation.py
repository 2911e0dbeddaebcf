"""Gains, and the two facts that make them finite or smaller: a diagonal that the loss lends, and a box."""

from functools import lru_cache
from typing import BinaryIO

import numpy as np

from ..blocks import Array, Block, read_again, require
from ..design import Design, Point
from ..rounding import EPS, TINY
from . import bases
from .nodes import KEPT, Node

_LEAST_END = 1e-100  # a model exceeds an end by a factor, which an end of 0 would not have
_HELD_ITEMS = 2**20  # about 60 MB of relaxations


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
        stated = np.arange(design.columns) if block is None else block.distinct("columns", design.columns)
        items = (2 * np.sort(stated)[:, None] + [0, 1]).ravel()
        self.items = items[design.ends[items] > 0]
        # A mixed column may be used whatever the node allows, so it must be in S unless it is 0.
        self.ceiling = np.inf if (np.isin(self._mixed, stated) | design.idle[self._mixed]).all() else 0.0
        self.mixed_items = (2 * self._mixed[:, None] + [0, 1]).ravel()
        self._scope = np.union1d(self.items, self.mixed_items)
        self._count = design.ends.size
        self._columns = self.items // 2
        self._signs = 1.0 - 2 * (self.items % 2)
        self._norms = design.norms[self._columns]
        self._ends = design.ends[self.items]
        self._ridge = design.least_ridge[self._columns]
        self._diagonal: Array | None = None
        if block is not None and block.floats("items").size:
            self._narrow(design, block)
        if block is not None and block.floats("diagonal").size:
            self._lend(design, stated, block.floats("diagonal", stated.size))

    def holds_for(self, node: Node) -> bool:
        """Whether the node allows no column outside S, and each of its models has every mixed column."""
        if np.count_nonzero(node.marks[self._scope]) < np.count_nonzero(node.marks):
            return False
        return all(node.marks[2 * j : 2 * j + 2].max() == KEPT or node.requires(j) for j in self._mixed.tolist())

    def gains(self, point: Point) -> tuple[float, Array]:
        """D and every item's gain: in the box, a model's loss is at least D less its items' gains."""
        gains = np.zeros(self._count)
        D, gains[self.items] = self._gains_in_scope(point)
        if self._mixed.size:  # a mixed column's new coefficient may have either sign
            by_column = gains.reshape(-1, 2)
            by_column[self._mixed] = by_column[self._mixed].max(axis=1, keepdims=True)
        return D, gains

    def _gains_in_scope(self, point: Point) -> tuple[float, Array]:
        slopes = self._slopes(point)
        if self._diagonal is not None and point.x is not None:
            x = point.x[self._set]
            if np.count_nonzero(x) == np.count_nonzero(point.x):
                slopes += self._signs * self._lent * point.x[self._columns]
                return point.D + self._diagonal @ x**2 / 2, _gains(slopes, self._ridge + self._lent, self._ends)
        return point.D, _gains(slopes, self._ridge, self._ends)

    def _slopes(self, point: Point) -> Array:
        """The most that ±c_j can be."""
        return self._signs * point.c[self._columns] + point.error * self._norms

    def _lend(self, design: Design, stated: Array, diagonal: Array) -> None:
        live = ~design.idle[stated]
        if not design.lends(stated[live], diagonal[live]):
            self.ceiling = 0.0
            return
        by_column = np.zeros(design.columns)
        by_column[stated] = diagonal
        self._set = stated[live]
        self._diagonal = diagonal[live]
        self._lent = by_column[self._columns]

    def _narrow(self, design: Design, block: Block) -> None:
        listed = block.distinct("items", design.ends.size)
        ends = np.fmax(block.floats("ends", listed.size), _LEAST_END)
        points = block.floats("points")
        require(points.size in (design.rows, listed.size * design.rows), "`points` should be one u, or one an item")
        points = points.reshape(-1, design.rows)

        # An item whose end does not fall is never exceeded, and is as good as unlisted.
        falls = np.isin(listed, self.items) & (ends < design.ends[listed])
        faces = np.searchsorted(self.items, listed[falls])
        self._ends[faces] = ends[falls]
        narrowed = np.isin(self.items, listed[falls])
        shared = len(points) == 1
        points = points if shared else points[falls]
        for start in range(0, len(points), design.batch):
            for index, point in enumerate(design.points_from_u(points[start : start + design.batch]), start):
                beyond = self._beyond(point, faces if shared else faces[index : index + 1], narrowed)
                self.ceiling = min(self.ceiling, beyond)

    def _beyond(self, point: Point, faces: Array, narrowed: Array) -> float:
        """A bound on the loss of the models that exceed the box most at one of these items."""
        slopes = self._slopes(point)
        gains = _gains(slopes, np.where(narrowed, 0, self._ridge), self._ends)
        rate = (self.items.size + 8) * EPS  # of a sum over the items. Each part moves by it in the safe direction
        listed = (1 + rate) * self._of_other_columns(np.where(narrowed, gains, 0), faces)
        unlisted = (1 + rate) * self._of_other_columns(np.where(narrowed, 0, gains), faces)
        bracket = (1 - rate) * -slopes[faces] * self._ends[faces] - listed - TINY
        losses = point.D - rate * abs(point.D) - unlisted + bracket
        return float(np.where((bracket >= 0) & np.isfinite(losses), losses, 0).min(initial=np.inf))

    def _of_other_columns(self, gains: Array, faces: Array) -> Array:
        """For each face, the sum over the items of all other columns. A total less its own could cancel."""
        before = np.append(0, np.cumsum(gains))
        after = np.append(np.cumsum(gains[::-1])[::-1], 0)
        own = self._columns[faces]
        return before[self._columns.searchsorted(own, "left")] + after[self._columns.searchsorted(own, "right")]


class Relaxations:
    """The relaxations by number. A long search states many, so one that is long unused is read and proved again."""

    def __init__(self, design: Design, file: BinaryIO) -> None:
        self._bases = bases.Bases(design)
        self._plain = Relaxation(self._bases)
        self._starts: dict[int, int] = {}
        room = max(_HELD_ITEMS // (design.ends.size + 32), 4)
        self._at = lru_cache(room)(lambda start: Relaxation(self._bases, read_again(file, start)))

    def state(self, block: Block) -> None:
        require(block.whole("number") > 0, "relaxation 0 has a block")
        self._starts[block.whole("number")] = block.start
        self._at(block.start)

    def basis(self, number: int) -> str:
        return self[number].basis

    def design(self, basis: str) -> Design:
        return self._bases.named(basis).design

    def __getitem__(self, number: int) -> Relaxation:
        require(number == 0 or number in self._starts, "a bound is under a relaxation that has not been stated")
        return self._at(self._starts[number]) if number else self._plain


def _gains(slopes: Array, ridge: Array, ends: Array) -> Array:
    """The largest slope·t − ridge·t²/2 for t from 0 to the end. What is not a number counts as ∞.

    As ridge·t ≤ slope, the difference loses at most one bit, and the gain is within 2ε. An error in t costs its square.
    """
    t = np.minimum(slopes / ridge, ends)
    t = np.fmax(t, 0, out=t)
    return np.fmin(t * (slopes - 0.5 * ridge * t), np.inf)

"""The relaxations under which, in the proof checker, a dual point bounds the loss of a node's models.

At a dual point with objective D and correlations c, a model's loss is at least D minus one term for each of its signed
variables, which are its columns with their signs. That term is the conjugate of the variable's penalty: the largest
±c_j·t − ridge·t²/2 for t from 0 to the variable's limit in the box. It is infinite without a box or a ridge. A
relaxation states up to two facts that make the conjugates finite or smaller, and this module proves them:

- A diagonal can be extracted from AᵀWA and added to the ridge, as in the perspective relaxation.
- Every model outside a tighter box has a loss of at least some bound, which justifies a big-M relaxation.

A *block* is one record of the proof file. Its `items` are signed variables, its `ends` their new limits, and its
`points` dual vectors u. A *basis* is a change of variables that replaces dependent columns by combinations of them, and
the columns that it replaces are called *mixed*.
"""

from functools import lru_cache
from typing import BinaryIO

import numpy as np

from ..blocks import Array, Block, read_again, require
from ..design import Design, DualPoint
from ..rounding import EPS, TINY
from . import bases
from .nodes import IN_EVERY_MODEL, ColumnNode

_MIN_LIMIT = 1e-100  # the proof of a box divides by each limit, so none may be 0
_CACHED_VARIABLES = 2**20  # about 60 MB of relaxations


class Relaxation:
    """What is proved about the models whose columns all lie in a set S.

    Without a block, S contains every column and no fact is stated.

    Attributes:
        variables: the signed variables of S whose limit is above 0. The private arrays follow their order.
        outside_bound: a lower bound on the loss of the models outside the tightened box, which the file format calls
            the ceiling. It is 0 if a stated fact could not be proved.
        basis: the key of the basis in which the facts and the dual points are stated (see `bases`).
        mixed_variables: both signed variables of each column that took part in the change of basis.
    """

    def __init__(self, known: bases.Bases, block: Block | None = None) -> None:
        self.basis = "[]" if block is None else bases.key_of(block)
        design, self._mixed = known.with_key(self.basis)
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
        self._ridge = design.ridge_below[self._columns]  # rounded down
        self._diagonal: Array | None = None
        if block is not None and block.floats("items").size:
            self._tighten_box(design, block)
        if block is not None and block.floats("diagonal").size:
            self._extract_diagonal(design, stated, block.floats("diagonal", stated.size))

    def holds_for(self, node: ColumnNode) -> bool:
        """Return whether the node allows no column outside S, and each of its models contains every mixed column."""
        if np.count_nonzero(node.states[self._scope]) < np.count_nonzero(node.states):
            return False
        return all(
            node.states[2 * j : 2 * j + 2].max() == IN_EVERY_MODEL or node.requires(j) for j in self._mixed.tolist()
        )

    def conjugates(self, point: DualPoint) -> tuple[float, Array]:
        """Return D and each variable's conjugate. In the box, a model's loss is at least D minus its conjugates."""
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
        """Return an upper bound on ±c_j for each signed variable."""
        return self._signs * point.c[self._columns] + point.error * self._norms

    def _extract_diagonal(self, design: Design, stated: Array, diagonal: Array) -> None:
        """Prove that the diagonal can be extracted from the Gram matrix, and record it."""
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
        """Adopt the block's limits, and compute `outside_bound` from its dual points for the faces of the new box."""
        listed = block.distinct("items", design.limits.size)
        limits = np.fmax(block.floats("ends", listed.size), _MIN_LIMIT)
        points = block.floats("points")
        require(
            points.size in (design.n_rows, listed.size * design.n_rows),
            "`points` should be one u, or one for each of `items`",
        )
        points = points.reshape(-1, design.n_rows)

        # A limit that is no tighter than the problem's own is never exceeded, so its variable counts as unlisted.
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
        """Bound the loss of the models outside the box whose largest |x_j|/limit_j is at one of these faces.

        `growth` is the rate at which the bound rises with that ratio. If it is ≥ 0, the worst ratio is 1.
        """
        slopes = self._slopes(point)
        conjugates = _conjugates(slopes, np.where(tightened, 0, self._ridge), self._limits)
        # The margin of a sum over the variables. Each part is moved by it in the safe direction.
        margin = (self.variables.size + 8) * EPS
        listed = (1 + margin) * self._of_other_columns(np.where(tightened, conjugates, 0), faces)
        unlisted = (1 + margin) * self._of_other_columns(np.where(tightened, 0, conjugates), faces)
        growth = (1 - margin) * -slopes[faces] * self._limits[faces] - listed - TINY
        losses = point.D - margin * abs(point.D) - unlisted + growth
        return float(np.where((growth >= 0) & np.isfinite(losses), losses, 0).min(initial=np.inf))

    def _of_other_columns(self, conjugates: Array, faces: Array) -> Array:
        """For each face, sum the conjugates of all other columns. Subtracting from a total could cancel digits."""
        before = np.append(0, np.cumsum(conjugates))
        after = np.append(np.cumsum(conjugates[::-1])[::-1], 0)
        own = self._columns[faces]
        return before[self._columns.searchsorted(own, "left")] + after[self._columns.searchsorted(own, "right")]


class Relaxations:
    """The relaxations by number. A long search states many, so one that has left the cache is read and proved again."""

    def __init__(self, design: Design, file: BinaryIO) -> None:
        self._bases = bases.Bases(design)
        self._plain = Relaxation(self._bases)
        self._starts: dict[int, int] = {}
        capacity = max(_CACHED_VARIABLES // (design.limits.size + 32), 4)
        self._at = lru_cache(capacity)(lambda start: Relaxation(self._bases, read_again(file, start)))

    def state(self, block: Block) -> None:
        """Register the relaxation that this block states, and prove its facts."""
        require(block.integer("number") > 0, "relaxation 0 has a block")
        self._starts[block.integer("number")] = block.start
        self._at(block.start)

    def basis(self, number: int) -> str:
        return self[number].basis

    def design(self, basis: str) -> Design:
        return self._bases.with_key(basis).design

    def __getitem__(self, number: int) -> Relaxation:
        require(number == 0 or number in self._starts, "a bound is under a relaxation that has not been stated")
        return self._at(self._starts[number]) if number else self._plain


def _conjugates(slopes: Array, ridge: Array, limits: Array) -> Array:
    """Return the largest slope·t − ridge·t²/2 for t from 0 to the limit. NaN counts as ∞.

    Since ridge·t ≤ slope, the subtraction loses at most one bit, so the relative error is at most 2ε. An error in t has
    only a second-order effect.
    """
    t = np.minimum(slopes / ridge, limits)
    t = np.fmax(t, 0, out=t)
    return np.fmin(t * (slopes - 0.5 * ridge * t), np.inf)

"""A node's allowed items and covers, and the store of the open nodes."""

import zlib
from collections import OrderedDict
from collections.abc import Iterator

import numpy as np

from ..blocks import Array, require

# An item's mark. The items of a cover share the mark COVER + i, where i is an item that it had when it was made.
OUT = 0
KEPT = 1
FREE = 2
COVER = 3
_UNPACKED_MARKS = 2**20  # 8 MB of the latest nodes, which a dive soon comes back to


class Node:
    """`members` are the allowed items that are in covers, and `size` is k₀, the number of covers."""

    def __init__(self, marks: Array, bound: float) -> None:
        self.marks = marks
        self.bound = bound
        self._count()

    def copy(self) -> "Node":
        other = object.__new__(Node)
        vars(other).update(vars(self), marks=self.marks.copy())
        return other

    def disallow(self, items: Array) -> None:
        """Disallow these items, and then the opposite of each item that is alone in its cover."""
        while items.size:
            touches_covers = self.marks[items].max() >= COVER
            self.marks[items] = OUT
            if not touches_covers:
                return
            covers = self.size
            self._count()
            if self.size < covers:
                self.bound = np.inf
            items = self._opposites()

    def cover(self, items: Array, each: bool) -> None:
        """Make a cover of these items, or of each of them, and drop the covers that they were in."""
        allowed = items[self.marks[items] != OUT]
        if allowed.size < (items.size if each else 1):
            self.bound = np.inf
            return
        dropped = np.zeros(self.marks.size + COVER, bool)
        dropped[self.marks[allowed]] = True
        self.marks[self.members[dropped[self.marks[self.members]]]] = FREE
        self.marks[allowed] = COVER + (allowed if each else allowed[0])
        self._count()
        self.disallow(self._opposites())

    def requires(self, column: int) -> bool:
        """Whether some cover has items of this column alone."""
        own = self.marks[2 * column : 2 * column + 2].tolist()
        return any(mark >= COVER and self._lengths[mark] == own.count(mark) for mark in own)

    def leaders(self, gains: Array) -> tuple[Array, Array]:
        """An item of the largest gain from each cover, and a table from a cover's mark to that item."""
        rising = self.members[gains[self.members].argsort()]
        marks = self.marks[rising]
        leader_of = np.empty(self._lengths.size, np.intp)
        leader_of[marks] = rising  # the last one stays
        return rising[leader_of[marks] == rising], leader_of

    def _count(self) -> None:
        self.members = (self.marks >= COVER).nonzero()[0]
        self._lengths = np.bincount(self.marks[self.members])
        self.size = int(np.count_nonzero(self._lengths))

    def _opposites(self) -> Array:
        opposites = self.members[self._lengths[self.marks[self.members]] == 1] ^ 1
        return opposites[self.marks[opposites] != OUT]


class OpenNodes:
    """The open nodes by name. All but the latest are compressed, to a few hundred bytes at 1,000 columns."""

    def __init__(self, items: int) -> None:
        self._latest: OrderedDict[int, Node] = OrderedDict()
        self._packed: dict[int, tuple[float, bytes]] = {}
        self._room = max(_UNPACKED_MARKS // items, 4)
        self._type = np.min_scalar_type(items + COVER)

    def put(self, name: int, node: Node) -> None:
        require(name not in self._latest and name not in self._packed, "a new node has the name of an open one")
        self._latest[name] = node
        if len(self._latest) > self._room:
            name, node = self._latest.popitem(last=False)
            self._packed[name] = node.bound, zlib.compress(node.marks.astype(self._type).tobytes(), 1)

    def take(self, name: int) -> Node:
        if name in self._latest:
            return self._latest.pop(name)
        require(name in self._packed, "a step is on a node that is not open")
        bound, marks = self._packed.pop(name)
        return Node(np.frombuffer(zlib.decompress(marks), self._type).astype(np.intp), bound)

    def bounds(self) -> Iterator[float]:
        yield from (node.bound for node in self._latest.values())
        yield from (bound for bound, _ in self._packed.values())

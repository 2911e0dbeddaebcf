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
IN_SET = 3
_UNCOMPRESSED_STATES = 2**20  # 8 MB of the latest nodes, which a dive soon comes back to


class ColumnNode:
    """`members` are the allowed items that are in covers, and `size` is k₀, the number of covers."""

    def __init__(self, states: Array, bound: float) -> None:
        self.states = states
        self.bound = bound
        self._count()

    def copy(self) -> "ColumnNode":
        other = object.__new__(ColumnNode)
        vars(other).update(vars(self), states=self.states.copy())
        return other

    def disallow(self, variables: Array) -> None:
        """Disallow these items, and then the opposite of each item that is alone in its cover."""
        while variables.size:
            touches_sets = self.states[variables].max() >= IN_SET
            self.states[variables] = OUT
            if not touches_sets:
                return
            n_sets = self.size
            self._count()
            if self.size < n_sets:
                self.bound = np.inf
            variables = self._opposites()

    def add_branching_set(self, variables: Array, each: bool) -> None:
        """Make a cover of these items, or of each of them, and drop the covers that they were in."""
        allowed = variables[self.states[variables] != OUT]
        if allowed.size < (variables.size if each else 1):
            self.bound = np.inf
            return
        dropped = np.zeros(self.states.size + IN_SET, bool)
        dropped[self.states[allowed]] = True
        self.states[self.members[dropped[self.states[self.members]]]] = FREE
        self.states[allowed] = IN_SET + (allowed if each else allowed[0])
        self._count()
        self.disallow(self._opposites())

    def requires(self, column: int) -> bool:
        """Whether some cover has items of this column alone."""
        own = self.states[2 * column : 2 * column + 2].tolist()
        return any(state >= IN_SET and self._lengths[state] == own.count(state) for state in own)

    def leaders(self, conjugates: Array) -> tuple[Array, Array]:
        """An item of the largest gain from each cover, and a table from a cover's mark to that item."""
        ascending = self.members[conjugates[self.members].argsort()]
        states = self.states[ascending]
        leader_of = np.empty(self._lengths.size, np.intp)
        leader_of[states] = ascending  # the last one stays
        return ascending[leader_of[states] == ascending], leader_of

    def _count(self) -> None:
        self.members = (self.states >= IN_SET).nonzero()[0]
        self._lengths = np.bincount(self.states[self.members])
        self.size = int(np.count_nonzero(self._lengths))

    def _opposites(self) -> Array:
        opposites = self.members[self._lengths[self.states[self.members]] == 1] ^ 1
        return opposites[self.states[opposites] != OUT]


class OpenNodes:
    """The open nodes by name. All but the latest are compressed, to a few hundred bytes at 1,000 columns."""

    def __init__(self, variables: int) -> None:
        self._latest: OrderedDict[int, ColumnNode] = OrderedDict()
        self._compressed: dict[int, tuple[float, bytes]] = {}
        self._capacity = max(_UNCOMPRESSED_STATES // variables, 4)
        self._type = np.min_scalar_type(variables + IN_SET)

    def put(self, name: int, node: ColumnNode) -> None:
        require(name not in self._latest and name not in self._compressed, "a new node has the name of an open one")
        self._latest[name] = node
        if len(self._latest) > self._capacity:
            name, node = self._latest.popitem(last=False)
            self._compressed[name] = node.bound, zlib.compress(node.states.astype(self._type).tobytes(), 1)

    def take(self, name: int) -> ColumnNode:
        if name in self._latest:
            return self._latest.pop(name)
        require(name in self._compressed, "a step is on a node that is not open")
        bound, states = self._compressed.pop(name)
        return ColumnNode(np.frombuffer(zlib.decompress(states), self._type).astype(np.intp), bound)

    def bounds(self) -> Iterator[float]:
        yield from (node.bound for node in self._latest.values())
        yield from (bound for bound, _ in self._compressed.values())

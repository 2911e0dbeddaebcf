"""The proof checker's nodes, for replaying a branch-and-bound search in which each column is chosen on its own.

A *signed variable* is a column with a sign: number 2j stands for x_j > 0, and 2j + 1 for x_j < 0. A node allows some of
the signed variables, and has some disjoint *branching sets* of them. It contains the models that use only allowed
variables, and at least one variable from each branching set. A *step* is one record of the proof file, which splits,
bounds or closes the node with a given ID.
"""

import zlib
from collections import OrderedDict
from collections.abc import Iterator

import numpy as np

from ..blocks import Array, require

# The state of a signed variable. The members of a branching set share the state IN_SET + i, where i is a variable that
# the set contained when it was made.
OUT = 0  # fixed to zero
IN_EVERY_MODEL = 1  # of the intercept, or of a column that the user forces into the model
FREE = 2  # allowed, and in no branching set
IN_SET = 3
_UNCOMPRESSED_STATES = 2**20  # 8 MB for the latest nodes, to which a depth-first search soon returns


class ColumnNode:
    """A set of models, with a lower bound on their value.

    Attributes:
        states: the state of each signed variable.
        members: the allowed variables that are in branching sets.
        size: the number of branching sets, k₀. Every model of the node has at least that many nonzeros.
    """

    def __init__(self, states: Array, bound: float) -> None:
        self.states = states
        self.bound = bound
        self._count()

    def copy(self) -> "ColumnNode":
        other = object.__new__(ColumnNode)
        vars(other).update(vars(self), states=self.states.copy())
        return other

    def disallow(self, variables: Array) -> None:
        """Disallow these variables, and then the opposite sign of each variable that is left alone in its set."""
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
        """Make these variables a branching set, or with `each` one set apiece. Drop the sets that they were in."""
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
        """Return whether every model contains this column, because some branching set holds nothing else."""
        own = self.states[2 * column : 2 * column + 2].tolist()
        return any(state >= IN_SET and self._lengths[state] == own.count(state) for state in own)

    def leaders(self, conjugates: Array) -> tuple[Array, Array]:
        """Return each branching set's leader, which is its member with the largest conjugate.

        `conjugates` has, for each signed variable, the Fenchel conjugate of its ridge and box at a dual point. That is
        the most by which the variable can lower the bound on the loss. The second result maps a set's state to its
        leader.
        """
        ascending = self.members[conjugates[self.members].argsort()]
        states = self.states[ascending]
        leader_of = np.empty(self._lengths.size, np.intp)
        leader_of[states] = ascending  # of repeated indices, the last assignment counts
        return ascending[leader_of[states] == ascending], leader_of

    def _count(self) -> None:
        self.members = (self.states >= IN_SET).nonzero()[0]
        self._lengths = np.bincount(self.states[self.members])
        self.size = int(np.count_nonzero(self._lengths))

    def _opposites(self) -> Array:
        opposites = self.members[self._lengths[self.states[self.members]] == 1] ^ 1
        return opposites[self.states[opposites] != OUT]


class OpenNodes:
    """The open nodes by ID. All but the latest are compressed, to a few hundred bytes each at 1,000 columns."""

    def __init__(self, n_variables: int) -> None:
        self._latest: OrderedDict[int, ColumnNode] = OrderedDict()
        self._compressed: dict[int, tuple[float, bytes]] = {}
        self._capacity = max(_UNCOMPRESSED_STATES // n_variables, 4)
        self._type = np.min_scalar_type(n_variables + IN_SET)

    def put(self, node_id: int, node: ColumnNode) -> None:
        require(
            node_id not in self._latest and node_id not in self._compressed, "a new node has the name of an open one"
        )
        self._latest[node_id] = node
        if len(self._latest) > self._capacity:
            node_id, node = self._latest.popitem(last=False)
            self._compressed[node_id] = node.bound, zlib.compress(node.states.astype(self._type).tobytes(), 1)

    def take(self, node_id: int) -> ColumnNode:
        if node_id in self._latest:
            return self._latest.pop(node_id)
        require(node_id in self._compressed, "a step is on a node that is not open")
        bound, states = self._compressed.pop(node_id)
        return ColumnNode(np.frombuffer(zlib.decompress(states), self._type).astype(np.intp), bound)

    def bounds(self) -> Iterator[float]:
        yield from (node.bound for node in self._latest.values())
        yield from (bound for bound, _ in self._compressed.values())

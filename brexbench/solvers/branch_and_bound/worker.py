"""One worker of a search, on a thread or a cluster: it receives nodes, searches for a while, and donates nodes.

This is part of the branch-and-bound over single columns, behind the solvers `exact` and `bnb`. The `Goal` is the
objective, as a function of a model's loss and size. The *cutoff*, at which a node is pruned, is the incumbent's value
less the tolerance. *Work* is a deterministic measure of time, counted in multiplications.

The *multiplier* is the cost of one nonzero in a relaxation: λ0, or the Lagrange multiplier of a limit on the size.
"""

import contextlib
import math

from brexbench.core.clock import Clock
from brexbench.core.numerics import deadline
from brexbench.solvers.branch_and_bound.bounds import propagation
from brexbench.solvers.branch_and_bound.explorer import Explorer
from brexbench.solvers.branch_and_bound.job import Incumbent, Job
from brexbench.solvers.branch_and_bound.nodes import pool
from brexbench.solvers.branch_and_bound.nodes.loop import Event, Phase
from brexbench.solvers.branch_and_bound.nodes.pool import Batch, Frontier
from brexbench.solvers.branch_and_bound.relax.planner import Planner


class Worker:
    """A pool of open nodes, with the `Explorer` that searches them."""

    def __init__(self, job: Job, best: Incumbent, planner: Planner, clock: Clock) -> None:
        self.job = job
        self.best = best
        self.clock = clock
        self.explorer = Explorer(job, best, planner, clock)
        self.tree = self.explorer.tree
        self.meter = self.explorer.meter

    @property
    def waiting(self) -> int:
        """How many nodes are in its pool."""
        return self.explorer.pool.heaped + self.explorer.pool.stacked

    def start_at_root(self) -> None:
        """Make the root the current node."""
        propagation.make_root(self.tree.node, self.job.design)
        self.tree.node.multiplier = self.job.multiplier_unit
        self.tree.phase = Phase.ENTER

    def _put(self, batch: Batch, foreign: bool) -> None:
        self.explorer.pool = pool.with_room(self.explorer.pool, batch)
        pool.put(self.explorer.pool, batch.bounds, batch.words, foreign)

    def receive(self, batch: Batch) -> None:
        """Take nodes from a worker in this process, which numbers its relaxations in the same way."""
        self._put(batch, foreign=False)

    def adopt(self, frontier: Frontier) -> None:
        """Take over from a search in another process."""
        self._put(frontier.open, foreign=True)
        self.explorer.abandoned_bound = min(self.explorer.abandoned_bound, frontier.closed_bound)
        self.tree.nodes += frontier.nodes

    def donate(self, max_nodes: int) -> Batch:
        """Remove and return up to this many nodes: every second one of the best that are open."""
        nodes = pool.taken(self.explorer.pool, 2 * max_nodes)
        self.receive(pool.joined(nodes[1::2]))
        return pool.joined(nodes[::2])

    def store_current_node(self) -> None:
        """Return the current node to the pool."""
        if self.tree.phase != Phase.DONE:
            self.explorer.pool = pool.with_room(self.explorer.pool)
            pool.push(self.explorer.pool, self.tree.node, True)
            self.tree.phase = Phase.DONE

    def frontier(self) -> Frontier:
        """Return a copy of the open nodes, with the bound of all the others."""
        self.explorer.flush()
        self.store_current_node()
        cutoff = self.job.goal.cutoff(self.best.value)
        return Frontier(pool.copied(self.explorer.pool, cutoff), min(self.abandoned_bound(), cutoff), self.tree.nodes)

    def hand_over(self) -> Frontier:
        """Return the frontier, and empty this worker."""
        frontier = self.frontier()
        pool.clear(self.explorer.pool)
        self.explorer.abandoned_bound = math.inf
        self.tree.nodes = 0
        return frontier

    def best_first(self) -> bool:
        """Return whether the worker has nodes that it takes in the order of their bounds."""
        return not self.job.depth_first and self.explorer.pool.heaped > 0

    def column_cost(self) -> float:
        """Return about what one more column adds to the goal's value."""
        return self.explorer.multiplier * float(self.job.goal.factor[self.best.fit.size])

    def abandoned_bound(self) -> float:
        """Return the least bound of the nodes that could be neither pruned nor split."""
        return self.explorer.abandoned_bound

    def open_bound(self) -> float:
        """Return the least bound of the open nodes, including the current one."""
        current = math.inf if self.tree.phase == Phase.DONE else self.tree.node.bound
        return min(current, pool.least_bound(self.explorer.pool))

    def at_last_node(self) -> bool:
        """Return whether the worker has paused at its limit on nodes."""
        return self.tree.nodes >= self.tree.last_node and self.tree.phase == Phase.ENTER

    def work(self, amount: float) -> bool:
        """Search for about this many multiplications, or until the incumbent improves.

        Return whether no node is left.
        """
        self.meter.pause = self.meter.work + amount
        value = self.best.value
        event = Event.PAUSED
        with deadline.binding(self.clock), contextlib.suppress(deadline.Expired):  # the current node stays open
            while self.best.value == value and not self.clock.expired():
                event = self.explorer.advance()
                if event in (Event.PAUSED, Event.EXHAUSTED):
                    break
        self.explorer.flush()
        return event == Event.EXHAUSTED

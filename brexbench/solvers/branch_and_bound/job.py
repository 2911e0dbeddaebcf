"""What the workers of one search have in common: the question, and the best answer so far."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from brexbench.core.design import Design
from brexbench.core.kernels.jit import Floats
from brexbench.solvers.branch_and_bound.bounds.relaxations import Relaxation, unbounded
from brexbench.solvers.branch_and_bound.nodes.recording import Steps
from brexbench.solvers.branch_and_bound.relax.storage import Room, Storage
from brexbench.solvers.local_search.fit import Fit
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.proof_file import ProofFile


class CutOff(AssertionError):
    """A step of the search cut off the watched support."""


class Watch(NamedTuple):
    x: Floats  # the user's coefficients
    value: float


_WATCH: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(x: Floats, value: float) -> Iterator[None]:
    """For tests: make any search raise CutOff at the first step that wrongly cuts off x, which has this value."""
    token = _WATCH.set(Watch(np.asarray(x, float), value))
    try:
        yield
    finally:
        _WATCH.reset(token)


def current_watch(design: Design) -> Watch | None:
    """Not for a problem of another size, such as the one that warms up the kernels."""
    watch = _WATCH.get()
    return watch if watch and watch.x.size == design.features else None


class Restriction(NamedTuple):
    """For a search on a working set: the one relaxation that also holds for the other columns, and unchecked steps."""

    root: Relaxation
    steps: list[Steps]
    grams: list[Storage]  # H of the set, if it is known. A window is for the first worker that takes it out
    fixing: bool  # whether a point that does not prune its node may fix items


class Job(NamedTuple):
    design: Design
    goal: Goal
    beyond_paper: bool  # whether to use what the paper's method lacks: covers, and a diagonal of H
    depth_first: bool
    price_unit: float  # about what a column is worth
    room: Room
    watch: Watch | None
    file: ProofFile | None = None
    restriction: Restriction | None = None

    @property
    def threads(self) -> int:
        return self.room.threads

    def limited(self) -> bool:
        """Whether the goal allows fewer columns than there are."""
        return self.goal.most < self.design.choices

    def signed(self) -> Any:
        """The columns whose signs are branched on. Not one that a relaxation may replace by another."""
        return self.design.penalised & ~unbounded(self.design) & self.beyond_paper


class Incumbent:
    def __init__(self, goal: Goal, first: Fit) -> None:
        self.goal = goal
        self.fit = first
        self.value = goal.value(first.loss, first.size)
        self._lock = threading.Lock()

    def offer(self, fit: Fit) -> bool:
        value = self.goal.value(fit.loss, fit.size)
        with self._lock:
            better = value < self.value
            if better:
                # The value first: no worker may prune by a fit that a reported bound does not yet allow for.
                self.value = value
                self.fit = fit
        return better

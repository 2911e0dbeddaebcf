"""What the workers of one search have in common: the question, and the best answer so far."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from brexbench.kernels.jit import Floats, Ints
from brexbench.model.design import Design
from brexbench.search.goal import Goal
from brexbench.search.local.fit import Fit
from brexbench.search.tree.node import FREE, NONZERO, ZERO


class CutOff(AssertionError):
    """A step of the search cut off the watched support."""


class Watch(NamedTuple):
    support: Ints  # indices of the user's columns
    value: float


_WATCH: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(x: Floats, value: float) -> Iterator[None]:
    """For tests: make any search raise CutOff at the first step that wrongly cuts off x, which has this value."""
    token = _WATCH.set(Watch(np.flatnonzero(x), value))
    try:
        yield
    finally:
        _WATCH.reset(token)


def current_watch() -> Watch | None:
    return _WATCH.get()


class Job(NamedTuple):
    design: Design
    goal: Goal
    tuned: bool  # whether to use what the paper's method lacks: groups, and a diagonal of H
    depth_first: bool
    price_unit: float  # about what a column is worth
    pool_bytes: float  # for each worker
    threads: int
    watch: Watch | None

    def root_marks(self) -> Ints:
        return np.where(self.design.usable, np.where(self.design.paid, FREE, NONZERO), ZERO)


class Incumbent:
    def __init__(self, goal: Goal, first: Fit) -> None:
        self.goal, self.fit, self.value = goal, first, goal.value(first.loss, first.size)
        self._lock = threading.Lock()

    def offer(self, fit: Fit) -> bool:
        value = self.goal.value(fit.loss, fit.size)
        with self._lock:
            if better := value < self.value:
                # The value first: no worker may prune by a fit that a reported bound does not yet allow for.
                self.value, self.fit = value, fit
        return better

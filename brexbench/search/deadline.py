"""Let deep and long computations obey the clock of the search that they serve.

A fit can stop early with what it has. A factorisation or an exact elimination has nothing to show before its end, so
it calls `check` between its steps, and the search that bound its clock catches `Expired`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from brexbench.search.clock import Clock

# Multiplications between two checks in a matrix product: about a quarter of a second.
STEP_WORK = 5e9

_BOUND: ContextVar[Clock | None] = ContextVar("clock", default=None)


class Expired(Exception):
    """The bound clock has expired."""


@contextmanager
def binding(clock: Clock) -> Iterator[None]:
    """Within this block and this thread, `check` asks this clock."""
    token = _BOUND.set(clock)
    try:
        yield
    finally:
        _BOUND.reset(token)


def current() -> Clock:
    return _BOUND.get() or Clock()


def check() -> None:
    clock = _BOUND.get()
    if clock is not None and clock.expired():
        raise Expired


class Follower(Clock):
    """For another thread. It expires with its leader or once `over`, and leaves the callback to the leader's thread."""

    def __init__(self, leader: Clock, over: Callable[[], bool]) -> None:
        super().__init__(leader.remaining())
        self._leader = leader
        self._over = over

    def expired(self) -> bool:
        return self._over() or self._leader.remaining() == 0

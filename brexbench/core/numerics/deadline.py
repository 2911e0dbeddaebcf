"""Let deep and long computations obey the clock of the search that they serve.

A fit can stop early with what it has. A factorisation or an exact elimination has nothing to show before its end, so
it calls `check` between its steps, and the search that bound its clock catches `Expired`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

# Multiplications between two checks in a matrix product: about a quarter of a second.
STEP_WORK = 5e9
# Writing one entry of a new array takes as long as this many of them.
PASS_WORK = 100


class Timer(Protocol):
    def expired(self) -> bool: ...


class _Never:
    def expired(self) -> bool:
        return False


_BOUND: ContextVar[Timer] = ContextVar("clock", default=_Never())  # noqa: B039, as it has no state


class Expired(Exception):
    """The bound clock has expired."""


@contextmanager
def binding(clock: Timer) -> Iterator[None]:
    """Within this block and this thread, `check` asks this clock."""
    token = _BOUND.set(clock)
    try:
        yield
    finally:
        _BOUND.reset(token)


def current() -> Timer:
    return _BOUND.get()


def check() -> None:
    if current().expired():
        raise Expired


def parts(count: int, work_of_each: float, least: int = 1) -> Iterator[slice]:
    """Cut so many rows of a product into steps of at `least` so many, with a `check` between one and the next."""
    height = max(int(STEP_WORK / max(work_of_each, 1.0)), least)
    for start in range(0, count, height):
        if start:
            check()
        yield slice(start, min(start + height, count))

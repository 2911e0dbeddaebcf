"""Cooperative cancellation, which lets a long computation deep in the call stack obey its solver's time limit.

An iterative fit can stop early and return what it has. A factorisation or an exact elimination has no result before its
end, so it calls `check` between its steps. The solver installs its clock with `binding`, and catches `Expired`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

# Work is counted in the multiplications of a matrix product. This much work between two checks takes about a quarter of
# a second.
STEP_WORK = 5e9
# Writing one entry of a new array takes as long as this many multiplications.
PASS_WORK = 100


class Timer(Protocol):
    def expired(self) -> bool: ...


class _Never:
    def expired(self) -> bool:
        return False


_BOUND: ContextVar[Timer] = ContextVar("clock", default=_Never())  # noqa: B039, as it has no state


class Expired(Exception):
    """The clock that was installed with `binding` has expired."""


@contextmanager
def binding(clock: Timer) -> Iterator[None]:
    """Make `check` consult this clock, within this block and in this thread."""
    token = _BOUND.set(clock)
    try:
        yield
    finally:
        _BOUND.reset(token)


def current() -> Timer:
    return _BOUND.get()


def check() -> None:
    """Raise Expired if the installed clock has expired."""
    if current().expired():
        raise Expired


def parts(count: int, work_of_each: float, least: int = 1) -> Iterator[slice]:
    """Yield slices that divide `count` rows into blocks of about STEP_WORK, and call `check` between the blocks.

    Every block except the last has at least `least` rows.
    """
    height = max(int(STEP_WORK / max(work_of_each, 1.0)), least)
    for start in range(0, count, height):
        if start:
            check()
        yield slice(start, min(start + height, count))

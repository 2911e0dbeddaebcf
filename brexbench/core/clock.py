"""The clock that a solver keeps: its time limit, the trace of its progress, and the caller's wish to stop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from brexbench.core.result import Progress

Callback = Callable[[Progress], object]
Listener = Callable[[float, float | None, int | None], None]  # of a value, a bound and a count of iterations
# A trace is thinned whenever it reaches this length.
TRACE_POINTS = 200
# Thinning keeps up to this many points that changed J0, and as many others, which leaves room for 50 new ones.
_KEPT = 74
# Thinning first tries this many steps for each doubling of the time, so steps of about 1%.
_FINEST = 64
# The callback hears of every point, and at least this often in seconds while nothing changes.
_HEARTBEAT = 0.1


class Clock:
    """Wall time since the solver started, against its limit. A callback that returns True makes it expire.

    Attributes:
        interrupted: whether Ctrl-C stopped it.
    """

    def __init__(self, limit: float | None = None, callback: Callback | None = None) -> None:
        self.limit = math.inf if limit is None else limit
        self.stopped = self.interrupted = False
        self._callback = callback
        self._heard = 0.0
        self._points: list[Progress] = []
        self._start = time.perf_counter()

    @property
    def watched(self) -> bool:
        """Whether a callback may stop the solver."""
        return self._callback is not None

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def remaining(self) -> float:
        return 0.0 if self.stopped else max(self.limit - self.elapsed(), 0.0)

    def expired(self) -> bool:
        seconds = self.elapsed()
        if self._callback is not None and self._points and seconds >= self._heard + _HEARTBEAT:
            last = self._points[-1]
            self._tell(last._replace(seconds=seconds).after(last.iterations))
        return self.stopped or seconds >= self.limit

    def stop(self) -> None:
        self.stopped = True

    def cause(self) -> str:
        """The status of a solver that ends because the clock has expired."""
        return "stopped" if self.stopped else "time_limit"

    def report(
        self, j0: float, lower_bound: float | None = None, seconds: float | None = None, iterations: int | None = None
    ) -> None:
        """Note the J0 that the solver would return now, or at an earlier `seconds`, and any proved bound."""
        bound = None if lower_bound is None else float(lower_bound)
        point = Progress(self.elapsed() if seconds is None else seconds, float(j0), bound).after(iterations)
        if self._points and point[1:] == self._points[-1][1:]:
            return
        self._points.append(point)
        if len(self._points) >= TRACE_POINTS:
            self._points = _thinned(self._points)
        self._tell(point)

    def trace(self) -> tuple[Progress, ...]:
        return tuple(self._points)

    def _tell(self, point: Progress) -> None:
        if self._callback is not None and not self.stopped:
            self._heard = point.seconds
            if self._callback(point):
                self.stopped = True

    def child(self, limit: float = math.inf, listener: Listener | None = None) -> "Clock":
        """A clock for a part of the work. It expires with this one, or after `limit` seconds of its own.

        What it is told is in that part's units, so it goes to the `listener` alone.
        """
        return _Child(self, limit, listener)


class _Child(Clock):
    def __init__(self, parent: Clock, limit: float, listener: Listener | None) -> None:
        super().__init__(min(limit, parent.remaining()))
        self._parent = parent
        self._listener = listener

    def remaining(self) -> float:
        return min(super().remaining(), self._parent.remaining())

    def expired(self) -> bool:
        expired = self._parent.expired()
        self.stopped = self._parent.stopped
        return expired or self.elapsed() >= self.limit

    def stop(self) -> None:
        self.stopped = True
        self._parent.stop()

    def report(
        self, j0: float, lower_bound: float | None = None, seconds: float | None = None, iterations: int | None = None
    ) -> None:
        if self._listener:
            self._listener(j0, lower_bound, iterations)


class Follower(Clock):
    """For another thread. It expires with its leader or once `over`, and leaves the callback to the leader's thread."""

    def __init__(self, leader: Clock, over: Callable[[], bool]) -> None:
        super().__init__(leader.remaining())
        self._leader = leader
        self._over = over

    def expired(self) -> bool:
        return self._over() or self._leader.remaining() == 0


@contextmanager
def interruptible(clock: Clock) -> Iterator[None]:
    """Let a first Ctrl-C stop the clock, unless the program handles that signal itself. A second one is raised."""
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return

    def stop(*_: object) -> None:
        if clock.interrupted:
            raise KeyboardInterrupt
        clock.stopped = clock.interrupted = True

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _thinned(points: list[Progress]) -> list[Progress]:
    """The first point, the changes of J0 and the other points. Each kind has its own room, as changes are often few."""
    later = range(1, len(points))
    changes = [i for i in later if points[i].j0 != points[i - 1].j0]
    others = [i for i in later if points[i].j0 == points[i - 1].j0]
    return [points[i] for i in sorted([0, *_spread(points, changes), *_spread(points, others)])]


def _spread(points: list[Progress], places: list[int]) -> list[int]:
    """All places if there is room, or else the last in each step of log time, which is how traces are drawn.

    The steps are fixed in time and merge in pairs. Steps that moved with the newest point would drop, at each
    thinning, the point that the one before had kept.
    """
    steps = {i: math.floor(_FINEST * math.log2(max(points[i].seconds, 1e-6))) for i in places}
    merged = 1
    while len(places) > _KEPT:
        places = list({steps[i] // merged: i for i in places}.values())
        merged *= 2
    return places

"""A solver's clock, which enforces the time limit, records the trace of its progress and passes on requests to stop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from brexbench.core.result import Progress

Callback = Callable[[Progress], object]
# A listener receives an objective value, a lower bound and a count of iterations.
Listener = Callable[[float, float | None, int | None], None]
# A trace is thinned whenever it reaches this length.
TRACE_POINTS = 200
# The callback is called for every new point, and at this interval in seconds while nothing changes.
_HEARTBEAT = 0.1


class ThinningSettings(NamedTuple):
    """How a trace that has grown to TRACE_POINTS is shortened."""

    # Keep up to this many points that changed J0, and as many others, which leaves room for 50 new points.
    points_per_kind: int = 74
    # The finest bins divide each doubling of the time into this many, so that each is about 1% wide.
    bins_per_doubling: int = 64


THINNING = ThinningSettings()


class Clock:
    """Measures the wall time since a solver started, against an optional limit in seconds.

    The clock also expires when the callback returns a true value, or when `stop` is called.

    Attributes:
        stopped: whether the callback, Ctrl-C or a call of `stop` has ended the run.
        interrupted: whether it was Ctrl-C that did so.
    """

    def __init__(self, limit: float | None = None, callback: Callback | None = None) -> None:
        self.limit = math.inf if limit is None else limit
        self.stopped = self.interrupted = False
        self._callback = callback
        self._last_callback = 0.0
        self._points: list[Progress] = []
        self._start = time.perf_counter()

    @property
    def watched(self) -> bool:
        """Whether there is a callback, which may stop the solver at any time."""
        return self._callback is not None

    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def remaining(self) -> float:
        return 0.0 if self.stopped else max(self.limit - self.elapsed(), 0.0)

    def expired(self) -> bool:
        """Return whether the solver should stop. This also calls the callback, if it has not been called lately."""
        seconds = self.elapsed()
        if self._callback is not None and self._points and seconds >= self._last_callback + _HEARTBEAT:
            last = self._points[-1]
            self._call_back(last._replace(seconds=seconds).after(last.iterations))
        return self.stopped or seconds >= self.limit

    def stop(self) -> None:
        self.stopped = True

    def cause(self) -> str:
        """Return the status of a solver that ends because the clock has expired."""
        return "stopped" if self.stopped else "time_limit"

    def report(
        self, j0: float, lower_bound: float | None = None, seconds: float | None = None, iterations: int | None = None
    ) -> None:
        """Add a point to the trace: the J0 that the solver would return, and its proved lower bound, if any.

        The point has the present time, unless `seconds` gives an earlier one.
        """
        bound = None if lower_bound is None else float(lower_bound)
        point = Progress(self.elapsed() if seconds is None else seconds, float(j0), bound).after(iterations)
        if self._points and point[1:] == self._points[-1][1:]:
            return
        self._points.append(point)
        if len(self._points) >= TRACE_POINTS:
            self._points = _thinned(self._points)
        self._call_back(point)

    def trace(self) -> tuple[Progress, ...]:
        return tuple(self._points)

    def _call_back(self, point: Progress) -> None:
        if self._callback is not None and not self.stopped:
            self._last_callback = point.seconds
            if self._callback(point):
                self.stopped = True

    def child(self, limit: float = math.inf, listener: Listener | None = None) -> "Clock":
        """Return a clock for a subproblem, which expires with this one or after `limit` seconds of its own.

        The subproblem's objective is not J0, so its reports go only to `listener`, and not into the trace.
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
    """A clock for a worker thread, which expires with the `leader` clock or as soon as `over()` is true.

    It never calls the callback, which therefore runs only on the leader's thread.
    """

    def __init__(self, leader: Clock, over: Callable[[], bool]) -> None:
        super().__init__(leader.remaining())
        self._leader = leader
        self._over = over

    def expired(self) -> bool:
        return self._over() or self._leader.remaining() == 0


@contextmanager
def interruptible(clock: Clock) -> Iterator[None]:
    """Make the first Ctrl-C stop the clock, and a second one raise KeyboardInterrupt.

    Nothing changes outside the main thread, or if the program has its own handler for that signal.
    """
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
    """Shorten a trace. The points that changed J0 are often few, so they are thinned separately from the others."""
    later = range(1, len(points))
    changes = [i for i in later if points[i].j0 != points[i - 1].j0]
    others = [i for i in later if points[i].j0 == points[i - 1].j0]
    return [points[i] for i in sorted([0, *_evenly_in_log_time(points, changes), *_evenly_in_log_time(points, others)])]


def _evenly_in_log_time(points: list[Progress], indices: list[int]) -> list[int]:
    """Keep the last of these points in each bin of log time, which is the axis on which traces are drawn.

    Neighbouring bins are merged in pairs until few enough points remain. The bins' edges are fixed in time. If they
    moved with the newest point, each thinning would drop the points that the previous one had kept.
    """
    bins = {i: math.floor(THINNING.bins_per_doubling * math.log2(max(points[i].seconds, 1e-6))) for i in indices}
    bin_width = 1
    while len(indices) > THINNING.points_per_kind:
        indices = list({bins[i] // bin_width: i for i in indices}.values())
        bin_width *= 2
    return indices

"""Attend to a search: show its progress on a terminal, pass on its warnings, and let Ctrl-C stop it in good order."""

import math
import os
import shutil
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from brexbench.cli import wording
from brexbench.core import messages
from brexbench.core.console import note

if TYPE_CHECKING:
    from brexbench.core.result import Progress

INTERRUPTED = 130  # the exit status that shells give to a command that Ctrl-C ended
_REDRAW_SECONDS = 0.1  # seconds


def _time_left(seconds: float) -> str:
    if math.isinf(seconds):
        return "no time limit"
    minutes, rest = divmod(math.ceil(max(seconds, 0)), 60)
    return f"{minutes} min {rest} s left" if minutes else f"{rest} s left"


class Watch:
    """A solver's callback. `objective` is "J0", whose gap is relative, or a criterion, whose gap is absolute."""

    def __init__(self, objective: str, time_limit: float | None) -> None:
        self.interrupted = False
        self._objective = objective
        self._limit = time_limit if time_limit is not None and time_limit >= 0 else math.inf
        self._drawn = -math.inf
        self._width = 0
        self._said: set[str] = set()

    def __call__(self, progress: "Progress") -> bool:
        if sys.stderr.isatty() and not self.interrupted and abs(progress.seconds - self._drawn) >= _REDRAW_SECONDS:
            self._drawn = progress.seconds
            best = f"best {self._objective} {progress.j0:.8g}, {self._gap(progress)}"
            self._draw(
                f"{best if math.isfinite(progress.j0) else 'searching'}, {_time_left(self._limit - progress.seconds)}"
            )
        return self.interrupted

    def _gap(self, progress: "Progress") -> str:
        gap = math.inf if progress.lower_bound is None else max(progress.j0 - progress.lower_bound, 0.0)
        if not math.isfinite(gap):
            return "gap unknown"
        return f"gap {100 * gap / (progress.j0 or 1.0):.3g}%" if self._objective == "J0" else f"gap {gap:.3g}"

    def _draw(self, line: str) -> None:
        line = line[: max(shutil.get_terminal_size().columns - 1, 20)]  # a line that wraps cannot be drawn over
        print(f"\r{line.ljust(self._width)}", end="" if line else "\r", file=sys.stderr, flush=True)
        self._width = len(line)

    def clear(self) -> None:
        if self._width:
            self._draw("")

    def note(self, remark: str) -> None:
        """Print what has not been said yet. A result's message may repeat the warnings of its search."""
        remark = messages.in_flags(remark)
        for said in sorted(self._said, key=len, reverse=True):
            remark = remark.replace(said, "").strip("; ")
        if remark.strip(". "):
            self._said.add(remark)
            self.clear()
            note(f"note: {remark}")

    def warn(self, message: Warning | str, *_: object, **__: object) -> None:
        self.note(message if isinstance(message, str) else messages.of(message))

    def _on_interrupt(self, *_: object) -> None:
        if self.interrupted:
            os._exit(INTERRUPTED)
        self.interrupted = True
        # Not through sys.stderr, which the signal may have caught in the middle of a write.
        os.write(2, b"\ninterrupted: stopping with the best model so far; Ctrl-C again ends at once\n")
        self._width = 0


@contextmanager
def watching(objective: str, time_limit: float | None, stoppable: bool = True) -> Iterator[Watch]:
    """Print and save within this block, so that a first Ctrl-C loses nothing. The command then exits with 130.

    A solver that never calls back is not `stoppable`, and Ctrl-C ends it as it ends any program.
    """
    watch = Watch(objective, time_limit)
    handled = stoppable and threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, watch._on_interrupt) if handled else None
    try:
        with warnings.catch_warnings(), wording.errors_in_flags():
            warnings.showwarning = watch.warn
            yield watch
    finally:
        watch.clear()
        if previous is not None:
            signal.signal(signal.SIGINT, previous)
    if watch.interrupted:
        raise typer.Exit(INTERRUPTED)

"""Show a search's progress on the terminal, print its warnings, and let Ctrl-C stop it without losing its result."""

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
_REDRAW_SECONDS = 0.1


def _time_left(seconds: float) -> str:
    if math.isinf(seconds):
        return "no time limit"
    minutes, rest = divmod(math.ceil(max(seconds, 0)), 60)
    return f"{minutes} min {rest} s left" if minutes else f"{rest} s left"


class Watch:
    """The callback that a command gives to a solver. It draws the progress line, and asks to stop after Ctrl-C.

    Args:
        objective: "J0", whose optimality gap is shown in percent, or the name of a criterion, whose gap is absolute.
        time_limit: the seconds that the search may take.
    """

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
        """Erase the progress line."""
        if self._width:
            self._draw("")

    def note(self, remark: str) -> None:
        """Print a note, without the parts that were printed before. A result's message may repeat its warnings."""
        remark = messages.in_flags(remark)
        for said in sorted(self._said, key=len, reverse=True):
            remark = remark.replace(said, "").strip("; ")
        if remark.strip(". "):
            self._said.add(remark)
            self.clear()
            note(f"note: {remark}")

    def warn(self, message: Warning | str, *_: object, **__: object) -> None:
        """Print a warning as a note. This replaces `warnings.showwarning`."""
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
    """Provide a Watch, and make the first Ctrl-C in this block stop the search instead of the program.

    The command should print and save its result inside the block, after which an interrupted command exits with status
    130. A solver that never calls its callback is not `stoppable`, so Ctrl-C ends the program at once.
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

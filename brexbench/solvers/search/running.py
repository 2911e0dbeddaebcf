"""The outer loop of either tree search: it reports progress, obeys the clock, and saves checkpoints.

The branch-and-bound over single columns and the one over groups of columns both use this module.
"""

import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from brexbench.core import messages
from brexbench.core.clock import Clock
from brexbench.core.errors import InputError
from brexbench.core.numerics import deadline
from brexbench.solvers.search.options import Options
from brexbench.solvers.search.proof_file import ProofFile


class Control(NamedTuple):
    """What controls a search, besides its problem.

    Attributes:
        clock: holds the time limit, and receives reports of progress.
        options: the user's options.
        file: the proof file that is being written, if any.
        between: is called after each step, for the caller's own work.
    """

    clock: Clock
    options: Options
    file: ProofFile | None = None
    between: Callable[[], None] = lambda: None


class SearchProgress(NamedTuple):
    """The progress of a search: the best value and a proved lower bound, both in the goal's units."""

    value: float
    lower_bound: float
    nodes: int | None = None


class Termination(NamedTuple):
    """Why a search ended, with any note for the user."""

    status: str
    message: str = ""


# A search is a generator of its progress. At each yield its state is consistent, so that it can be saved.
Steps = Generator[SearchProgress, None, Termination]


def _take(steps: Steps, control: Control, after_step: Callable[[], None]) -> Termination:
    """Take steps and report each, until the search ends or the clock expires."""
    clock = control.clock
    while True:
        try:
            progress = next(steps)
        except StopIteration as end:
            return end.value
        except deadline.Expired:
            return Termination(clock.cause())
        clock.report(progress.value, progress.lower_bound, iterations=progress.nodes)
        control.between()
        if clock.expired():
            return Termination(clock.cause())
        after_step()


class _Saver:
    """Saves a checkpoint at intervals.

    It saves once at the start, so that a bad path is refused before any work is done. A later failure only gives a
    warning.
    """

    def __init__(self, save: Callable[[], None], control: Control) -> None:
        self._save = save
        self._control = control
        save()
        self._saved_at = control.clock.elapsed()
        self.failure = ""

    def save(self) -> None:
        try:
            self._save()
            self.failure = ""
        except InputError as error:
            self.failure = messages.Message(messages.of(error), ", so it is as it was last saved")
        self._saved_at = self._control.clock.elapsed()

    def save_if_due(self) -> None:
        if self._control.clock.elapsed() >= self._saved_at + self._control.options.checkpoint_seconds:
            self.save()


def run(steps: Steps, control: Control, save: Callable[[], None] | None) -> Termination:
    """Take steps until the search ends or the clock expires.

    Args:
        steps: the search.
        control: its clock and options.
        save: writes the checkpoint, or is None if there is none.

    Returns:
        Why the search ended.

    Example:
        >>> def steps():
        ...     yield SearchProgress(value=2.0, lower_bound=1.0)
        ...     return Termination("converged")
        >>> run(steps(), Control(Clock(), Options()), save=None).status
        'converged'
    """
    if save is None:
        return _take(steps, control, lambda: None)
    with _signals_deferred(control.clock):
        saver = _Saver(save, control)
        try:
            status, message = _take(steps, control, saver.save_if_due)
        except KeyboardInterrupt:  # from the callback, as the signal is held back
            saver.save()
            raise
        saver.save()
    return Termination(status, messages.joined(message, warned(saver.failure)))


def warned(note: str, stacklevel: int = 2) -> str:
    """Warn of a note that is not empty, and pass it on for the result."""
    if note:
        warnings.warn(note, UserWarning, stacklevel=stacklevel)
    return note


@contextmanager
def _signals_deferred(clock: Clock) -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block ends, as either could catch a node between two pools.

    Either one stops the clock.
    """
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {n: handler for n in numbers if (handler := signal.getsignal(n)) not in (None, signal.SIG_IGN)}

    def hold(number: int, _: object) -> None:
        caught.append(number)
        clock.stop()

    for number in handlers:
        signal.signal(number, hold)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])

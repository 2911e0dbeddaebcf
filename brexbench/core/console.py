"""Helpers that format and print text for a terminal."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_NOTES = 5.0


def note(text: str) -> None:
    """Print a line on standard error."""
    print(printable(text), file=sys.stderr)


@contextmanager
def telling_progress(describe: Callable[[], str]) -> Iterator[None]:
    """Print a note every few seconds while the block runs. A quick block prints nothing."""
    is_done = threading.Event()

    def tell() -> None:
        while not is_done.wait(_SECONDS_BETWEEN_NOTES):
            note(describe())

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield
    finally:
        is_done.set()


def printable(text: str) -> str:
    """Replace control characters with spaces, so that text from a file cannot send commands to a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def duration(seconds: float) -> str:
    """Format a duration in seconds, minutes or hours."""
    if seconds >= 7200:
        return f"{seconds / 3600:.3g} h"
    return f"{seconds / 60:.3g} min" if seconds >= 120 else f"{seconds:.3g} s"

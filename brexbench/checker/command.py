"""The command line of the proof checker, which `brexbench verify` and the stand-alone script share."""

import sys
from time import monotonic

from .blocks import InvalidProof
from .checking import check
from .verdict import printable


class _Bar:
    """A progress bar on a terminal's standard error. It first shows after half a second."""

    def __init__(self) -> None:
        self._due = monotonic() + 0.5 if sys.stderr.isatty() else float("inf")
        self._width = 0

    def __call__(self, stage: str, share: float) -> None:
        if monotonic() >= self._due:
            self._due = monotonic() + 0.1
            line = f"{stage:8} [{'#' * int(30 * share):30}] {int(100 * share):3}%"
            self._width = len(line)
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            print(f"\r{' ' * self._width}\r", end="", file=sys.stderr, flush=True)


def run(path: str, as_json: bool) -> int:
    """Check a file, print the verdict, and return the exit status.

    That is 0 if the model is proved best, 1 if a gap remains, 2 if the file is not a valid proof, and 130 after Ctrl-C.
    """
    bar = _Bar()
    try:
        try:
            verdict = check(path, bar)
        finally:
            bar.clear()
    except InvalidProof as fault:
        return _stop(2, f"error: {path} is no valid proof: {fault}")
    except OSError as error:
        return _stop(2, f"error: {path}: {error.strerror}")
    except MemoryError:
        return _stop(2, f"error: {path} needs more memory than there is")
    except KeyboardInterrupt:
        return _stop(130, "interrupted: nothing is verified")
    print(verdict.as_json() if as_json else verdict)
    return 0 if verdict.status == "optimal" else 1


def _stop(status: int, message: str) -> int:
    print(printable(message), file=sys.stderr)
    return status

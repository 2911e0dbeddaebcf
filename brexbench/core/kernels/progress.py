"""Tell the user that kernels are being compiled, and on a terminal how far that has come."""

import sys
import time

from numba.core import event

from brexbench.core.kernels import cache


class _Progress(event.Listener):
    """Listens to numba's compilation events. `depth` counts the nested compilations that are under way."""

    def __init__(self) -> None:
        self.began: float | None = None
        self.finished = 0
        self.depth = 0

    def on_start(self, started: event.Event) -> None:
        module = _module(started)
        if module:
            self.depth += 1
            self.announce(module)

    def on_end(self, ended: event.Event) -> None:
        if _module(ended):
            self.depth -= 1
            self.finished += 1
            if self.depth:
                self.show()
            else:
                self.clear()

    def announce(self, module: str) -> None:
        if self.began is None:
            self.began = time.monotonic()
            when = "once for this installation"
            if cache.source_digest(module) is None:
                when = "in every process until the package is installed as source files"
            elif cache.folder(module) is None:
                when = "in every process until NUMBA_CACHE_DIR names a folder that can be written"
            print(f"brexbench: compiling the solvers (up to a minute), {when}", file=sys.stderr)

    def show(self) -> None:
        if self.began is not None:
            _overwrite(f"{self.finished} kernels done, {time.monotonic() - self.began:.0f} s")

    def clear(self) -> None:
        _overwrite("")


def _module(compiling: event.Event) -> str:
    """Return the module of the function that is being compiled, or "" if it is not in this package."""
    module = (
        compiling.data["dispatcher"].py_func.__module__ or ""
    )  # functions that other packages generate may have none
    return module if module.startswith("brexbench.") else ""


def _overwrite(line: str) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"\r{line:40}\r", end="", file=sys.stderr, flush=True)


PROGRESS = _Progress()


def install() -> None:
    event.register("numba:compile", PROGRESS)

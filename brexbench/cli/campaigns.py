"""The exit status and last messages of `run` and `reproduce`, after an interruption or a faulty run."""

from collections.abc import Iterator
from contextlib import contextmanager

import typer

from brexbench.bench.storage.refutation import REFUTED, Run
from brexbench.core.console import note


@contextmanager
def resumable() -> Iterator[None]:
    """On Ctrl-C, tell the user how to resume, and exit with status 130."""
    try:
        yield
    except KeyboardInterrupt:
        note("interrupted: finished runs are kept. The same command goes on from them, and `report` shows them")
        raise typer.Exit(130) from None


def exit_on_faults(runs: list[Run]) -> None:
    """End with status 1 if a run failed or claimed a false bound."""
    statuses = {run["status"] for run in runs}
    if "failed" in statuses:
        note("failed runs are stored like the others; --retry-failed computes them again")
    if REFUTED in statuses:
        note("a refuted run claimed a bound above a J0 that was reached. Its J0 counts, and its bounds do not")
    if statuses & {"failed", REFUTED}:
        raise typer.Exit(1)

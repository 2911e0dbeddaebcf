"""Compute the runs of a campaign (all that one command asks for) that are not yet stored, with a progress bar."""

import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from brexbench.bench.planning.forecast import Forecast
from brexbench.bench.planning.plan import Task
from brexbench.bench.running import executors
from brexbench.bench.running.runner import Campaign
from brexbench.bench.storage.refutation import Run
from brexbench.core.console import duration, note
from brexbench.core.errors import InputError
from brexbench.core.scheduler import connect

if TYPE_CHECKING:
    from distributed import Client

# Where there is no terminal for a bar, this many lines tell of the progress.
_LINES = 20
# There is one more line after a silence this long.
_SILENT_SECONDS = 60.0


class _TimeLeft:
    """The estimated time left, as text that is formatted again each time that the bar is drawn."""

    def __init__(self, forecast: Forecast) -> None:
        self._forecast = forecast

    def __str__(self) -> str:
        seconds = self._forecast.remaining()
        return "timing the first runs" if seconds is None else f"about {duration(max(round(seconds), 1))} left"


def _show_progress(
    campaign: Campaign, jobs: int, client: "Client | None", forecast: Forecast, on_config_end: Callable[[str], None]
) -> None:
    console = Console(stderr=True)
    todo = len(campaign.missing)
    left = _TimeLeft(forecast)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns, TextColumn("{task.fields[left]}"), console=console, transient=True, disable=not console.is_terminal
    ) as progress:
        bar = progress.add_task("running", total=todo, left=left)
        last_line = time.monotonic()

        def advance(task: Task, record: Run) -> None:
            nonlocal last_line
            forecast.finish(task, record)
            progress.advance(bar)
            done = int(progress.tasks[0].completed)
            is_milestone = done * _LINES // todo > (done - 1) * _LINES // todo
            if not console.is_terminal and (is_milestone or time.monotonic() - last_line >= _SILENT_SECONDS):
                note(f"{done}/{todo} done" + (f", {left}" if done < todo else ""))
                last_line = time.monotonic()

        campaign.run(jobs, client, advance, on_config_end)


def _compute(
    campaign: Campaign, jobs: int | None, client: "Client | None", on_config_end: Callable[[str], None]
) -> None:
    if client:
        if not client.nthreads():
            note("the scheduler has no workers yet; waiting for them")
        campaign.match(partial(executors.ask_cluster, client))
    todo = len(campaign.missing)
    note(f"{campaign.total} runs: {campaign.total - todo} already stored, {todo} to compute")
    for name in campaign.complete():
        on_config_end(name)
    if not todo:
        return
    jobs = max(sum(client.nthreads().values()), 1) if client else jobs or campaign.default_jobs()
    forecast = Forecast(campaign.missing, (run for store in campaign.stores.values() for run in store.runs()), jobs)
    note(f"{jobs} at a time: {_TimeLeft(forecast)}")
    _show_progress(campaign, jobs, client, forecast, on_config_end)


def require_jobs(jobs: int | None) -> None:
    """Refuse a number of parallel jobs below 1."""
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs: should be at least 1, not {jobs}")


def compute(
    campaign: Campaign,
    jobs: int | None,
    scheduler: str | None = None,
    on_config_end: Callable[[str], None] = lambda name: None,
) -> None:
    """Compute and store the campaign's missing runs.

    Args:
        campaign: the runs that are asked for.
        jobs: how many run at once on this machine, or None for as many as it can hold.
        scheduler: the address of a Dask scheduler, to run them on its cluster instead.
        on_config_end: called with each benchmark's name once all its runs are stored, even if they already were.
    """
    with connect(scheduler, "--scheduler") if scheduler and campaign.missing else nullcontext() as client:
        _compute(campaign, jobs, client, on_config_end)

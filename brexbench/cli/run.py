"""`brexbench run`."""

from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from brexbench.cli.common import RESULTS, Out, note, print_table, printable
from brexbench.errors import InputError
from brexbench.scheduler import connect

if TYPE_CHECKING:
    from brexbench.experiment.planning.forecast import Forecast
    from brexbench.experiment.running.runner import Campaign


def _show_progress(campaign: "Campaign", jobs: int, client: Any, forecast: "Forecast") -> None:
    """Compute the missing runs, with a bar on a terminal and a line for each twentieth of them elsewhere."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    from brexbench.report.plots import duration

    class TimeLeft:
        """Formatted anew each time that the bar is drawn."""

        def __str__(self) -> str:
            return f"about {duration(max(round(forecast.remaining()), 1))} left"

    console, todo = Console(stderr=True), len(campaign.missing)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns, TextColumn("{task.fields[left]}"), console=console, transient=True, disable=not console.is_terminal
    ) as progress:
        bar = progress.add_task("running", total=todo, left=TimeLeft())

        def advance(task: Any, record: dict[str, Any]) -> None:
            forecast.finish(task, record)
            progress.advance(bar)
            done = int(progress.tasks[0].completed)
            if not console.is_terminal and (done * 20 // todo > (done - 1) * 20 // todo):
                note(f"{done}/{todo} done" + (f", {TimeLeft()}" if done < todo else ""))

        campaign.run(jobs, client, advance)


def _compute(campaign: "Campaign", jobs: int | None, scheduler: str | None) -> None:
    from brexbench.experiment.planning.forecast import Forecast
    from brexbench.experiment.running import executors
    from brexbench.report.plots import duration

    with connect(scheduler, "--scheduler") if scheduler and campaign.missing else nullcontext() as client:
        if client:
            if not client.nthreads():
                note("the scheduler has no workers yet; waiting for them")
            campaign.match(partial(executors.ask_cluster, client))
        todo = len(campaign.missing)
        note(f"{campaign.total} runs: {campaign.total - todo} already stored, {todo} to compute")
        if not todo:
            return
        jobs = max(sum(client.nthreads().values()), 1) if client else jobs or campaign.default_jobs()
        forecast = Forecast(campaign.missing, (run for store in campaign.stores.values() for run in store.runs()), jobs)
        unknown = f", if each run of {' and '.join(forecast.unknown)} uses its whole time limit"
        seconds = duration(round(forecast.remaining()))
        note(f"{jobs} at a time: about {seconds}{unknown if forecast.unknown else ''}")
        _show_progress(campaign, jobs, client, forecast)


def _publish(campaign: "Campaign", name: str, best: dict[str, Any]) -> bool:
    """Write and print one config's results. Return whether any run failed."""
    from brexbench.report import outputs, tables

    store = campaign.stores[name]
    with store.lock():
        store.save_manifest(campaign.benchmarks[name], campaign.tasks(name))
        experiment = store.experiment(best)
        table = outputs.write(experiment, store.folder)
    for line in experiment.notes:
        note(f"note: {line}")
    print(f"\n{name}: written to {store.folder}")
    print_table(tables.summary(table))
    for (label, failed, message), group in table.groupby(["solver", table.status == "failed", "message"], sort=False):
        if message:
            where = f" failed on instance {', '.join(map(str, group.instance.unique()))}" if failed else ""
            print(printable(f"{label}{where}: {message}"))
    # One traceback for each place at which a solver raised, however its messages differ.
    raised = {
        (run["label"], run["traceback"].rpartition('File "')[2].partition("\n")[0]): run for run in experiment.runs
    }
    for run in raised.values():
        if run["traceback"]:
            lines = (f"{run['label']}, on instance {run['instance']}:", *run["traceback"].splitlines())
            print("", *map(printable, lines), sep="\n")
    return bool((table.status == "failed").any())


def run(
    configs: Annotated[list[str], typer.Argument(metavar="CONFIG...", help="YAML files, or bundled names: ls_k10, …")],
    out: Out = RESULTS,
    solver: Annotated[
        list[str] | None, typer.Option(help="A solver's name or label; replaces the config's list.")
    ] = None,
    add_solver: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A solver to run beside the config's: FILE.py, or a name.")
    ] = None,
    instances: Annotated[int | None, typer.Option(help="How many instances.")] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of the instances.")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds for each run.")] = None,
    jobs: Annotated[int | None, typer.Option(help="Runs at a time (default: as the cores allow).")] = None,
    force: Annotated[bool, typer.Option("--force", help="Compute stored runs again. The old ones are kept.")] = False,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Compute failed runs again.")] = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
) -> None:
    """Run benchmarks, reusing what is stored, and write their tables and plots."""
    from brexbench.experiment.planning import loading
    from brexbench.experiment.running.runner import Campaign
    from brexbench.experiment.storage import store

    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs: should be at least 1, not {jobs}")
    benchmarks = [loading.load(config, instances=instances, seed=seed, time_limit=time_limit) for config in configs]
    benchmarks = [benchmark.with_solvers(solver or [], add_solver or []) for benchmark in benchmarks]
    campaign = Campaign(benchmarks, out, force, retry_failed)
    for benchmark in benchmarks:
        data = campaign.tasks(benchmark.name)[0].data
        for line in (*benchmark.notes, *(data.notes if data else ())):
            note(f"note: {line}")
    try:
        _compute(campaign, jobs, scheduler)
    except KeyboardInterrupt:
        note("interrupted: finished runs are kept. The same command goes on from them, and `report` shows them")
        raise typer.Exit(130) from None
    best = store.best_runs(store.stores(out))
    if any([_publish(campaign, name, best) for name in campaign.benchmarks]):
        note("failed runs are stored like the others; --retry-failed computes them again")
        raise typer.Exit(1)

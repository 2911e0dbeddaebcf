"""`brexbench run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from brexbench.cli.common import RESULTS, Out, print_table
from brexbench.console import note, printable

if TYPE_CHECKING:
    from brexbench.experiment.running.runner import Campaign
    from brexbench.experiment.storage.evidence import Run

Instances = Annotated[int | None, typer.Option(help="How many instances.")]
Seed = Annotated[int | None, typer.Option(help="The seed of the instances.")]
Jobs = Annotated[int | None, typer.Option(help="Runs at a time (default: as the cores allow).")]
RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Compute failed runs again.")]


def _publish(campaign: "Campaign", name: str, best: dict[str, "Run"]) -> list["Run"]:
    """Write and print one config's results, and return its runs."""
    from brexbench.report import outputs, tables

    folder = campaign.stores[name].folder
    with campaign.concluding(name, best) as experiment:
        table = outputs.write(experiment, folder)
    for line in experiment.notes:
        note(f"note: {line}")
    print(f"\n{name}: written to {folder}" + (f" ({tables.seeds(table)})" if tables.seeds(table) else ""))
    print_table(tables.summary(table))
    if tables.swept(experiment):
        print("\nmean seconds:")
        print_table(tables.seconds_by_point(table, tables.swept(experiment)))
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
    return experiment.runs


def run(
    configs: Annotated[list[str], typer.Argument(metavar="CONFIG...", help="YAML files, or bundled names: ls_k10, …")],
    out: Out = RESULTS,
    solver: Annotated[
        list[str] | None, typer.Option(help="A solver's name or label; replaces the config's list.")
    ] = None,
    add_solver: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A solver to run beside the config's: FILE.py, or a name.")
    ] = None,
    instances: Instances = None,
    seed: Seed = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds for each run.")] = None,
    jobs: Jobs = None,
    force: Annotated[bool, typer.Option("--force", help="Compute stored runs again. The old ones are kept.")] = False,
    retry_failed: RetryFailed = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
) -> None:
    """Run benchmarks, reusing what is stored, and write their tables and plots."""
    from brexbench.cli import campaigns
    from brexbench.experiment.planning import loading
    from brexbench.experiment.running import progress
    from brexbench.experiment.running.runner import Campaign
    from brexbench.experiment.storage import store

    progress.require_jobs(jobs)
    benchmarks = [loading.load(config, instances=instances, seed=seed, time_limit=time_limit) for config in configs]
    benchmarks = [benchmark.with_solvers(solver or [], add_solver or []) for benchmark in benchmarks]
    campaign = Campaign(benchmarks, out, force, retry_failed)
    for benchmark in benchmarks:
        data = campaign.tasks(benchmark.name)[0].data
        for line in (*benchmark.notes, *(data.notes if data else ())):
            note(f"note: {line}")
    with campaigns.resumable():
        progress.compute(campaign, jobs, scheduler)
    best = store.best_runs(store.stores(out))
    campaigns.exit_on_faults([run for name in campaign.benchmarks for run in _publish(campaign, name, best)])

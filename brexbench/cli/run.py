"""`brexbench run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from brexbench.cli.common import RESULTS, Out, print_table
from brexbench.core.console import printable

if TYPE_CHECKING:
    import pandas as pd

    from brexbench.bench.storage.store import Experiment

# Points of a sweep. The report has them all.
_MOST_PRINTED = 20
Instances = Annotated[int | None, typer.Option(help="How many instances.")]
Seed = Annotated[int | None, typer.Option(help="The seed of the instances.")]
Jobs = Annotated[int | None, typer.Option(help="Runs at a time (default: as the cores allow).")]
RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Compute failed runs again.")]


def _print_results(experiment: "Experiment", table: "pd.DataFrame", out: Path) -> None:
    from brexbench.bench.report import summaries, tables

    config = experiment.config
    print(f"\n{experiment.name}: written to {out / experiment.name}")
    print_table(summaries.summary(table, config["reference"]))
    print(summaries.legend(table, config["tune"]))
    if config["tune"]:
        print()
        print_table(summaries.recovery(table, config["reference"]))
    if len(parameters := tables.swept(experiment)) > 0 and table.groupby(parameters).ngroups <= _MOST_PRINTED:
        print("\nmean seconds:")
        print_table(tables.seconds_by_point(table, parameters))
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
    reference: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="The solver that the others are compared with (default: the first)."),
    ] = None,
    against: Annotated[
        Path | None,
        typer.Option(
            metavar="RUNS.csv", help="Exit with 1 if a J0 is worse than there, or a run or a certificate is lost."
        ),
    ] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="For --against: the relative change in J0 that is none (default 1e-6).")
    ] = None,
) -> None:
    """Run benchmarks, reusing what is stored, and write their tables and plots."""
    from brexbench.bench import api
    from brexbench.bench.running import progress
    from brexbench.cli import campaigns, checking

    progress.require_jobs(jobs)
    fields = {"instances": instances, "seed": seed, "time_limit": time_limit, "reference": reference}
    campaign = api.campaign_for(configs, out, solver or [], add_solver or [], force, retry_failed, **fields)
    baseline = checking.baseline_for(campaign, against, tolerance, bool(solver), instances, seed)
    with campaigns.resumable():
        progress.compute(campaign, jobs, scheduler)
        checking.keep_if_replaced(against, campaign)
        published = api.publish(campaign, out)
    for experiment, table in published:
        _print_results(experiment, table, out)
    has_regressed = baseline is not None and checking.has_regressed(baseline, published)
    campaigns.exit_on_faults([run for experiment, _ in published for run in experiment.candidates or experiment.runs])
    if has_regressed:
        raise typer.Exit(1)

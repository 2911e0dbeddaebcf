"""`brexbench run`."""

from pathlib import Path
from typing import Annotated

import typer

from brexbench.cli import startup
from brexbench.cli.common import RESULTS, Out
from brexbench.cli.compare import MaxSlowdown, Tolerance, limits_from
from brexbench.core.errors import InputError

Instances = Annotated[int | None, typer.Option(help="How many instances.")]
Seed = Annotated[int | None, typer.Option(help="The seed of the instances.")]
Jobs = Annotated[int | None, typer.Option(help="Runs at a time (default: as the cores allow).")]
RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Compute failed runs again.")]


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
            metavar="RUNS.csv",
            help="Check the runs against this baseline. The exit status is 1 if a J0 is worse, or a run or a "
            "certificate is lost.",
        ),
    ] = None,
    tolerance: Tolerance = None,
    max_slowdown: MaxSlowdown = None,
    no_plots: Annotated[bool, typer.Option("--no-plots", help="Write only the tables.")] = False,
) -> None:
    """Run benchmarks, reusing what is stored, and write their tables and plots."""
    startup.preload("brexbench.bench.api", "brexbench.cli.against", "brexbench.cli.results")
    from brexbench.bench import api
    from brexbench.bench.running import progress
    from brexbench.cli import campaigns, results
    from brexbench.cli.against import Check

    progress.require_jobs(jobs)
    limits = limits_from(tolerance, max_slowdown)
    for flag, value in (("--tolerance", tolerance), ("--max-slowdown", max_slowdown)):
        if value is not None and against is None:
            raise InputError(f"{flag}: needs --against")
    fields = {"instances": instances, "seed": seed, "time_limit": time_limit, "reference": reference}
    campaign = api.campaign_for(configs, out, solver or [], add_solver or [], force, retry_failed, **fields)
    flags = {"solver": solver or None, "instance": instances, "seed": seed}
    narrowed = [column for column, value in flags.items() if value is not None]
    check = None if against is None else Check(against, limits, campaign, narrowed)
    with campaigns.resumable():
        progress.compute(campaign, jobs, scheduler)
        experiments = api.experiments_of(campaign, out)
        protected = check.protect_baseline(experiments) if check else set()
        api.publish(campaign, [found for found in experiments if found.name not in protected], plots=not no_plots)
    for experiment in experiments:
        results.print_results(experiment, None if experiment.name in protected else out / experiment.name)
    has_failed = check is not None and check.has_failed(experiments)
    campaigns.exit_on_faults([run for experiment in experiments for run in experiment.all_runs])
    if has_failed:
        raise typer.Exit(1)

"""`brexbench run --against`."""

import math
import shutil
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from brexbench.bench.regression.check import Baseline
from brexbench.bench.report import tables
from brexbench.bench.running.runner import Campaign
from brexbench.bench.storage.store import Experiment
from brexbench.core.console import note, printable
from brexbench.core.errors import InputError
from brexbench.core.files import plain
from brexbench.core.result import GAP

_NAMES = ["config", "solver", "instance", "seed", "repeat"]


def _names(sweep: Iterable[str]) -> list[str]:
    return list(dict.fromkeys([*_NAMES, *map(tables.column_of, sweep)]))


def _planned(campaign: Campaign, name: str) -> list[dict[str, object]]:
    sweep = campaign.benchmarks[name].config.sweep
    return [
        {"config": name}
        | tables.place(task.label, task.instance, task.repeat, plain(task.settings.model_dump()), task.swept, sweep)
        for task in campaign.tasks(name)
    ]


def baseline_for(
    campaign: Campaign,
    path: Path | None,
    tolerance: float | None,
    fewer_solvers: bool,
    instances: int | None,
    seed: int | None,
) -> Baseline | None:
    """Before any work. A stored run that a flag leaves out is not expected."""
    if path is None:
        if tolerance is not None:
            raise InputError("--tolerance: needs --against")
        return None
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise InputError(f"--tolerance: should be a finite number ≥ 0, not {tolerance:g}")
    baseline = Baseline(path, GAP if tolerance is None else tolerance)
    planned = {name: _planned(campaign, name) for name in campaign.benchmarks}
    for column, is_narrowed in (
        ("solver", fewer_solvers),
        ("instance", instances is not None),
        ("seed", seed is not None),
    ):
        if is_narrowed:
            baseline.narrow(column, {run[column] for runs in planned.values() for run in runs})
    if not any(
        baseline.shares(name, runs, _names(campaign.benchmarks[name].config.sweep)) for name, runs in planned.items()
    ):
        raise baseline.unshared()
    return baseline


def keep_if_replaced(path: Path | None, campaign: Campaign) -> None:
    """The baseline may be the very runs.csv that this command writes."""
    for store in campaign.stores.values():
        if path is not None and path.resolve() == (store.folder / "runs.csv").resolve():
            copy = shutil.copyfile(path, path.with_name("runs.before.csv"))
            note(f"note: this command replaces {path}, so the baseline is kept as {copy}")


def has_regressed(baseline: Baseline, published: list[tuple[Experiment, pd.DataFrame]]) -> bool:
    """Print what has changed."""
    found = [
        baseline.compare(experiment.name, tables.public(table).to_dict("records"), _names(experiment.config["sweep"]))
        for experiment, table in published
    ]
    shared, new = sum(each.shared for each in found), sum(each.new for each in found)
    if not shared:
        raise baseline.unshared()
    changes = [change for each in found for change in each.changes]
    print()
    for change in sorted(changes, key=lambda change: change.is_regression):
        print(printable(f"{change.run}: {change.what}"))
    regressions = sum(change.is_regression for change in changes)
    counts = f"{regressions} for the worse and {len(changes) - regressions} for the better"
    unchecked = f"; it lacks {new} others, which are not checked" if new else ""
    print(f"{shared} runs against the baseline: {f'changes, {counts}' if changes else 'no change'}{unchecked}")
    return regressions > 0

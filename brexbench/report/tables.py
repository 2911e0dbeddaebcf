"""From stored runs to tables."""

import numpy as np
import pandas as pd

from brexbench.experiment.store import Experiment
from brexbench.search.result import GAP

_FIELDS = ("j0", "lower_bound", "status", "seconds", "iterations")
_RECOVERY = ("true_positives", "support_f1", "relative_error")


def swept(experiment: Experiment) -> list[str]:
    return list(experiment.config["sweep"])


def runs(experiment: Experiment) -> pd.DataFrame:
    """A row for each run. `excess` is relative to the best J0 that any solver found on the same problem."""
    parameters = swept(experiment)
    table = pd.DataFrame(
        [
            {"config": experiment.name, "instance": run["instance"], "solver": run["label"]}
            | {name: run[name] for name in _FIELDS}
            | {"nonzeros": len(run["support"]) if run["status"] != "failed" else None, "excess": None, "gap": None}
            | {name: run["recovery"].get(name) for name in _RECOVERY}
            | {"lambda0": run["lambda0"], "time_limit": run["time_limit"]}
            | {name: pd.to_numeric(run["settings"][name]) for name in parameters}
            | {"message": run["message"], "key": run["key"]}
            for run in experiment.runs
        ]
    ).astype(
        dict.fromkeys(("j0", "lower_bound", *_RECOVERY[1:]), float) | dict.fromkeys(("nonzeros", _RECOVERY[0]), "Int64")
    )
    problems = table.groupby([*parameters, "instance"], sort=False)
    # A bound above a J0 that another solver reached is disproved, whoever claimed it.
    disproved = table.lower_bound > problems.j0.transform("min") * (1 + GAP)
    table.loc[disproved, "message"] = "its lower bound is above a J0 that another solver reached"
    table.loc[disproved, "status"] = "failed"
    table.loc[disproved, ["j0", "lower_bound"]] = np.nan
    best = table.groupby([*parameters, "instance"], sort=False).j0.transform("min")
    table["excess"] = (table.j0 / best - 1).mask(table.j0 == best, 0.0)
    table["gap"] = (1 - table.lower_bound / table.j0).mask(table.lower_bound == table.j0, 0.0)
    return table


def ordered_j0(table: pd.DataFrame) -> pd.DataFrame:
    """`rank`, then each solver's J0 in rising order. Failed runs are empty cells at the end."""
    columns = {label: np.sort(group.j0.to_numpy()) for label, group in table.groupby("solver", sort=False)}
    return pd.DataFrame({"rank": np.arange(1, len(next(iter(columns.values()))) + 1), **columns})


def percent(value: float) -> str:
    if np.isnan(value):
        return "n/a"
    return "0%" if abs(value) <= GAP else f"{100 * value:.3g}%" if value < 10 else f"{100 * value:.0f}%"


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """A row of text for each solver. Means leave out failed runs, which are counted beside them."""
    rows = []
    for label, group in table.groupby("solver", sort=False):
        done = group[group.status != "failed"]
        rows.append(
            {
                "solver": label,
                "best J0 reached": f"{(done.excess <= GAP).sum()}/{len(group)}",
                "mean excess": percent(done.excess.mean()),
                "certified": f"{(done.status == 'optimal').sum()}/{len(group)}",
                "mean gap": percent(done.gap.mean()),
                "mean nonzeros": f"{done.nonzeros.mean():.1f}" if len(done) else "n/a",
                "mean seconds": f"{done.seconds.mean():.3g}" if len(done) else "n/a",
                "failed": str(len(group) - len(done)),
            }
        )
    return pd.DataFrame(rows)


def ordered_text(table: pd.DataFrame) -> pd.DataFrame:
    """`ordered_j0` as text."""
    ordered = ordered_j0(table)
    text = ordered.map(lambda value: "failed" if np.isnan(value) else f"{value:#.7g}".rstrip("."))
    return text.assign(rank=ordered["rank"].astype(str))

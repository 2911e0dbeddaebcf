"""From stored runs to tables."""

from typing import Any

import numpy as np
import pandas as pd

from brexbench.experiment.storage.store import Experiment
from brexbench.report import optima
from brexbench.search.result import GAP

_FIELDS = ("j0", "lower_bound", "status", "seconds", "iterations")
_RECOVERY = ("true_positives", "support_f1", "relative_error")
# Columns of `runs` that serve the plots and are left out of runs.csv.
WORKING = ["problem", "best", "trace"]


def swept(experiment: Experiment) -> list[str]:
    return list(experiment.config["sweep"])


def excess(value: Any, reference: Any) -> Any:
    """value/reference − 1, which is 0 where both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(value == reference, 0.0, np.divide(value, reference) - 1)


def _optimum(experiment: Experiment, table: pd.DataFrame) -> pd.Series:
    """Each run's optimum, where a stored run or the packaged table certifies it and no run contradicts that."""
    stored = pd.Series([run.get("optimum") for run in experiment.runs], dtype=float)
    stored = stored.fillna(table.best.where((table.status == "optimal").groupby(table.problem).transform("any")))
    known = stored.fillna(pd.Series(optima.certified(experiment.runs))).groupby(table.problem).transform("min")
    return np.minimum(known, table.best).where(known <= table.best * (1 + GAP))


def runs(experiment: Experiment) -> pd.DataFrame:
    """A row for each run. `excess` is relative to `best`, the lowest J0 of these runs on the same problem."""
    parameters = swept(experiment)
    table = pd.DataFrame(
        [
            {"config": experiment.name, "instance": run["instance"], "solver": run["label"]}
            | {name: run[name] for name in _FIELDS}
            | {"nonzeros": len(run["support"]) if run["status"] != "failed" else None, "excess": None, "gap": None}
            | {name: run["recovery"].get(name) for name in _RECOVERY}
            | {"lambda0": run["lambda0"], "time_limit": run["time_limit"]}
            | {name: pd.to_numeric(run["settings"][name]) for name in parameters}
            | {name: run[name] for name in ("message", "key", "overrun", "trace")}
            | {"threads": run["provenance"]["threads"]}
            | {"order": run["options"].get("order", "best") if run["solver"] == "bnb" else ""}
            for run in experiment.runs
        ]
    ).astype(
        dict.fromkeys(("j0", "lower_bound", *_RECOVERY[1:]), float) | dict.fromkeys(("nonzeros", _RECOVERY[0]), "Int64")
    )
    table["problem"] = table.groupby([*parameters, "instance"], sort=False, dropna=False).ngroup()
    table["best"] = table.groupby("problem").j0.transform("min")
    table["excess"] = excess(table.j0, table.best)
    table["gap"] = 0.0 - excess(table.lower_bound, table.j0)
    table["optimum"] = _optimum(experiment, table)
    table["excess_over_optimum"] = excess(table.j0, table.optimum)
    return table


def _headings(table: pd.DataFrame) -> dict[str, str]:
    """Each label for a reader. A plain `bnb` says its node order when the other one is there too."""
    both = {"best", "depth"} <= set(table.order)
    return {
        label: f"{label} ({order}-first)" if both and order and order not in label else label
        for label, order in zip(table.solver, table.order, strict=True)
    }


def ordered_j0(table: pd.DataFrame) -> pd.DataFrame:
    """`rank`, then each solver's J0 in rising order. Runs that failed or are missing are empty cells at the end."""
    ordered = pd.DataFrame({label: pd.Series(np.sort(j0)) for label, j0 in table.groupby("solver", sort=False).j0})
    ordered.insert(0, "rank", ordered.index + 1)
    return ordered


def percent(value: float) -> str:
    if np.isnan(value):
        return "n/a"
    return "0%" if abs(value) <= GAP else f"{100 * value:.3g}%" if value < 10 else f"{100 * value:.0f}%"


def _over_optimum(done: pd.DataFrame) -> str:
    known = done.excess_over_optimum.dropna()
    return percent(known.mean()) + (f" (on {known.size})" if 0 < known.size < len(done) else "")


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """A row of text for each solver. Means leave out failed runs, which are counted beside them."""
    rows, headings = [], _headings(table)
    for label, group in table.groupby("solver", sort=False):
        done = group[group.status != "failed"]
        rows.append(
            {
                "solver": headings[label],
                "best J0 reached": f"{(done.excess <= GAP).sum()}/{len(group)}",
                "mean excess": percent(done.excess.mean()),
                **({"over the optimum": _over_optimum(done)} if table.optimum.notna().any() else {}),
                "certified": f"{(done.status == 'optimal').sum()}/{len(group)}",
                "mean gap": percent(done.gap.mean()),
                "mean nonzeros": f"{done.nonzeros.mean():.1f}" if len(done) else "n/a",
                "mean seconds": f"{done.seconds.mean():.3g}" if len(done) else "n/a",
                "failed": str(len(group) - len(done)),
                **({"overran": str(group.overrun.sum())} if table.overrun.any() else {}),
                **({"threads": str(group.threads.max())} if (table.threads > 1).any() else {}),
            }
        )
    return pd.DataFrame(rows)


def ordered_text(table: pd.DataFrame) -> pd.DataFrame:
    """`ordered_j0` as text."""
    ordered = ordered_j0(table)
    text = ordered.map(lambda value: "failed" if np.isnan(value) else f"{value:#.7g}".rstrip("."))
    for label, count in table.solver.value_counts().items():
        text.loc[count:, label] = "not run"
    return text.assign(rank=ordered["rank"].astype(str)).rename(columns=_headings(table))


def by_problem(table: pd.DataFrame, measure: str, names: list[str]) -> pd.DataFrame:
    """A row for each problem where the share `measure` is known: its columns `names`, then each solver's share."""
    known = table[table[measure].notna().groupby(table.problem).transform("any")]
    text = known.assign(text=known[measure].map(percent).mask(known.status == "failed", "failed"))
    shares = text.pivot(index="problem", columns="solver", values="text").reindex(columns=table.solver.unique())
    problems = known.groupby("problem")[names].first()
    return pd.concat([problems, shares.fillna("not run").rename(columns=_headings(table))], axis=1)

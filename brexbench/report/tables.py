"""From stored runs to tables."""

from typing import Any

import numpy as np
import pandas as pd

from brexbench.experiment.storage.evidence import REFUTED, Run
from brexbench.experiment.storage.store import Experiment
from brexbench.report import optima
from brexbench.search.result import GAP

_FIELDS = ("j0", "lower_bound", "status", "seconds", "iterations")
_RECOVERY = ("true_positives", "support_f1", "relative_error")
# Columns of `runs` that serve the plots and are left out of runs.csv.
WORKING = ["problem", "best", "trace", "trace_iterations", "excess_over_known", "certified_by", "method", "options"]


def swept(experiment: Experiment) -> list[str]:
    return list(experiment.config["sweep"])


def excess(value: Any, reference: Any) -> Any:
    """value/reference − 1, which is 0 where both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(value == reference, 0.0, np.divide(value, reference) - 1)


def _optimum(table: pd.DataFrame, packaged: list[optima.Row | None]) -> pd.Series:
    """Each run's optimum, where a stored run or the packaged table certifies it and no run contradicts that."""
    stored = table.best.where((table.status == "optimal").groupby(table.problem).transform("any"))
    proved = pd.Series([row.j0 if row and row.status == "optimal" else np.nan for row in packaged])
    known = stored.fillna(proved).groupby(table.problem).transform("min")
    return np.minimum(known, table.best).where(known <= table.best * (1 + GAP))


def _certified_by(experiment: Experiment, table: pd.DataFrame) -> pd.Series:
    """For each run whose optimum is known, what proves it. `exact` is named before any other solver."""
    certifying = pd.Series([run["solver"] for run in experiment.runs]).where(table.status == "optimal")
    by_exact = (certifying == "exact").groupby(table.problem).transform("any")
    first = certifying.groupby(table.problem).transform("first").astype(object)
    return first.mask(by_exact, "exact").where(first.notna(), "the table of optima").where(table.optimum.notna())


def _max_nodes(run: Run) -> int | None:
    """A user's solver may have an option of this name, with any value."""
    nodes = run["options"].get("max_nodes")
    return nodes if isinstance(nodes, int) and abs(nodes) < 2**63 else None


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
            | {name: run[name] for name in ("message", "key", "overrun", "trace", "trace_iterations", "options")}
            | {"method": run["solver"]}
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
    packaged = optima.rows_for(experiment.runs)
    table["optimum"] = _optimum(table, packaged)
    table["excess_over_optimum"] = excess(table.j0, table.optimum)
    table["certified_by"] = _certified_by(experiment, table)
    known = np.fmin(table.best, [row.j0 if row else np.nan for row in packaged])
    table["excess_over_known"] = excess(table.j0, known)
    table["max_nodes"] = pd.array([_max_nodes(run) for run in experiment.runs], dtype="Int64")
    table["seed"] = [None if run["settings"]["data"] else run["settings"]["seed"] for run in experiment.runs]
    return table


def seeds(table: pd.DataFrame) -> str:
    """The seeds of these runs' instances, for a caption. Data from a file has none."""
    found = sorted(table.seed.dropna().unique())
    return f"seed{'s' * (len(found) > 1)} {', '.join(map(str, found))}" if found else ""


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
    rows = []
    headings = _headings(table)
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
                **({REFUTED: str((group.status == REFUTED).sum())} if (table.status == REFUTED).any() else {}),
                **({"overran": str(group.overrun.sum())} if table.overrun.any() else {}),
                **({"threads": str(group.threads.max())} if (table.threads > 1).any() else {}),
            }
        )
    return pd.DataFrame(rows)


def seconds_by_point(table: pd.DataFrame, parameters: list[str]) -> pd.DataFrame:
    """A row of text for each point of a sweep: each solver's mean seconds, after ">" if its limit stopped a run."""

    def text(runs: pd.DataFrame) -> str:
        done = runs[runs.status != "failed"]
        if done.empty:
            return "failed" if len(runs) else "not run"
        return f"{'> ' if (done.status == 'time_limit').any() else ''}{done.seconds.mean():.3g}"

    headings = _headings(table)
    rows = [
        [*map(str, point), *(text(group[group.solver == label]) for label in headings)]
        for point, group in table.groupby(parameters, sort=False, dropna=False)
    ]
    return pd.DataFrame(rows, columns=[*parameters, *headings.values()])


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

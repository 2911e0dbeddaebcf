"""From stored runs to tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from brexbench.bench.planning.config import is_option
from brexbench.bench.report import optima
from brexbench.bench.storage.refutation import Run
from brexbench.bench.storage.store import Experiment
from brexbench.core.result import GAP

_FIELDS = ("j0", "lower_bound", "status", "seconds", "iterations")
_RECOVERY = ("true_positives", "support_f1", "relative_error")
_SCORES = ("exact_support", "jaccard", "test_error")
_COUNTS = ("nonzeros", "true_positives", "exact_support")
# Columns of `runs` that serve the plots and are left out of runs.csv. `objective` numbers the different J0, and
# `problem` the places at which the solvers are compared, which have one run of each.
_WORKING = ["label", "method", "options", "trace", "trace_iterations", "empty_j0", "radius"]
_WORKING += ["objective", "problem", "best", "known", "in_optima", "certified_by"]
_OTHERS = (
    "config",
    "instance",
    "solver",
    "excess",
    "gap",
    "time_limit",
    "message",
    "key",
    "overrun",
    "threads",
    "order",
)
_ADDED = ("optimum", "excess_over_optimum", "max_nodes", "excess_over_best_known", "repeat", "file", "validation_error")


def column_of(axis: str) -> str:
    """The name of an axis's column. An argument of a user's recipe may have a name that another column has."""
    is_taken = axis in (*_FIELDS, *_RECOVERY, *_SCORES, *_COUNTS, *_WORKING, *_OTHERS, *_ADDED)
    return f"recipe.{axis}" if is_taken else axis


def swept(experiment: Experiment) -> list[str]:
    """The columns of the swept settings, which tell problems apart. A swept option tells solvers apart instead."""
    return [column_of(axis) for axis in experiment.config["sweep"] if not is_option(axis)]


def plotted(experiment: Experiment) -> list[str]:
    """The columns of all that is swept but the seed, which only adds instances."""
    return [column_of(axis) for axis in experiment.config["sweep"] if axis != "seed"]


def _cell(value: object) -> float | str | None:
    """A number as a number, even an infinity that JSON holds as text, and anything else as text."""
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return value
    return float(value) if value in ("inf", "-inf") else str(value)


def place(
    label: str, instance: int, repeat: int, settings: dict[str, Any], options: dict[str, Any], axes: Iterable[str]
) -> Run:
    """The cells that tell a run from the others of its config, from its settings and its swept options."""
    values = settings["arguments"] | settings | options
    has_seed = not settings["data"] or settings["holdout"]
    cells = {"instance": instance, "solver": label, "seed": settings["seed"] if has_seed else None, "repeat": repeat}
    return cells | {column_of(axis): _cell(values.get(axis)) for axis in axes if axis != "seed"}


def excess(value: Any, reference: Any) -> Any:
    """value/reference − 1, which is 0 where both are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(value == reference, 0.0, np.divide(value, reference) - 1)


def _optimum(table: pd.DataFrame, packaged: list[optima.Row | None]) -> pd.Series:
    """Each run's optimum, where a stored run or the packaged table certifies it and no run contradicts that."""
    stored = table.best.where((table.status == "optimal").groupby(table.objective).transform("any"))
    proved = pd.Series([row.j0 if row and row.status == "optimal" else np.nan for row in packaged])
    known = stored.fillna(proved).groupby(table.objective).transform("min")
    return np.minimum(known, table.best).where(known <= table.best * (1 + GAP))


def _certified_by(experiment: Experiment, table: pd.DataFrame) -> pd.Series:
    """For each run whose optimum is known, what proves it. `exact` is named before any other solver."""
    certifying = pd.Series([run["solver"] for run in experiment.runs]).where(table.status == "optimal")
    by_exact = (certifying == "exact").groupby(table.objective).transform("any")
    first = certifying.groupby(table.objective).transform("first").astype(object)
    return first.mask(by_exact, "exact").where(first.notna(), "the table of optima").where(table.optimum.notna())


def _max_nodes(run: Run) -> int | None:
    """A user's solver may have an option of this name, with any value."""
    nodes = run["options"].get("max_nodes")
    return nodes if isinstance(nodes, int) and abs(nodes) < 2**63 else None


def _name(run: Run, config: dict[str, Any]) -> str:
    """Its label, with the value of each of its options that is swept."""
    options = [
        f"{axis.rpartition('.')[2]}={value}" for axis, value in run["swept"].items() if axis not in config["tune"]
    ]
    return f"{run['label']} ({', '.join(options)})" if options else run["label"]


def _row(run: Run, experiment: Experiment) -> Run:
    config, settings = experiment.config, run["settings"]
    axes = [*config["sweep"], *config["tune"]]
    cells = place(run["label"], run["instance"], run["repeat"], settings, run["swept"], axes)
    return (
        {"config": experiment.name, "instance": run["instance"], "solver": _name(run, config)}
        | {name: run[name] for name in _FIELDS}
        | {"nonzeros": len(run["support"]) if run["status"] != "failed" else None, "excess": None, "gap": None}
        | {name: run["recovery"].get(name) for name in _RECOVERY}
        | {"lambda0": run["lambda0"], "time_limit": run["time_limit"]}
        | {column_of(axis): cells[column_of(axis)] for axis in axes}
        | {name: run[name] for name in ("message", "key", "overrun")}
        | {"threads": run["provenance"]["threads"]}
        | {"order": run["options"].get("order", "best") if run["solver"] == "bnb" else ""}
        | {"optimum": None, "excess_over_optimum": None, "max_nodes": _max_nodes(run)}
        | {"seed": cells["seed"], "repeat": run["repeat"], "excess_over_best_known": None}
        | {name: run["recovery"].get(name) for name in (*_SCORES, *(["validation_error"] if config["tune"] else []))}
        | ({"file": settings["data"]} if settings["data"] else {})
        | {name: run[name] for name in ("label", "options", "trace", "trace_iterations", "empty_j0")}
        | {"method": run["solver"], "radius": settings["radius"], "known": run["best_known"]}
    )


def runs(experiment: Experiment) -> pd.DataFrame:
    """A row for each run. `excess` is relative to `best`, the lowest J0 of these runs on the same problem."""
    table = pd.DataFrame([_row(run, experiment) for run in experiment.runs])
    reals = ("j0", "lower_bound", "known", "empty_j0", "support_f1", "relative_error", "jaccard", "test_error")
    table = table.astype(dict.fromkeys(reals, float) | dict.fromkeys((*_COUNTS, "max_nodes"), "Int64"))
    tuned = [axis for axis in experiment.config["tune"] if not is_option(axis)]
    for name, further in (("objective", tuned), ("problem", ["repeat"])):
        table[name] = table.groupby([*swept(experiment), "instance", *further], sort=False, dropna=False).ngroup()
    table["best"] = table.groupby("objective").j0.transform("min")
    table["excess"] = excess(table.j0, table.best)
    table["gap"] = 0.0 - excess(table.lower_bound, table.j0)
    packaged = optima.rows_for(experiment.runs)
    table["in_optima"] = [row is not None for row in packaged]
    table["known"] = np.fmin(np.fmin(table.best, table.known), [row.j0 if row else np.nan for row in packaged])
    table["excess_over_best_known"] = excess(table.j0, table.known)
    table["optimum"] = _optimum(table, packaged)
    table["excess_over_optimum"] = excess(table.j0, table.optimum)
    table["certified_by"] = _certified_by(experiment, table)
    return table


def public(table: pd.DataFrame) -> pd.DataFrame:
    """runs.csv. A swept option has its column there, and is no part of the solver's label."""
    return table.assign(solver=table.label).drop(columns=_WORKING)


def seeds(table: pd.DataFrame) -> str:
    """The seeds of these runs' instances, for a caption. Data from a file has none."""
    found = sorted(map(int, table.seed.dropna().unique()))
    if len(found) > 2 and found[-1] - found[0] == len(found) - 1:
        return f"seeds {found[0]} to {found[-1]}"
    return f"seed{'s' * (len(found) > 1)} {', '.join(map(str, found))}" if found else ""


def headings(table: pd.DataFrame) -> dict[str, str]:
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


def seconds_by_point(table: pd.DataFrame, parameters: list[str]) -> pd.DataFrame:
    """A row of text for each point of a sweep: each solver's mean seconds, after ">" if its limit stopped a run."""

    def text(runs: pd.DataFrame) -> str:
        done = runs[runs.status != "failed"]
        if done.empty:
            return "failed" if len(runs) else "not run"
        return f"{'> ' if (done.status == 'time_limit').any() else ''}{done.seconds.mean():.3g}"

    names = headings(table)
    rows = [
        [*map(str, point), *(text(group[group.solver == label]) for label in names)]
        for point, group in table.groupby(parameters, sort=False, dropna=False)
    ]
    return pd.DataFrame(rows, columns=[*parameters, *names.values()])


def ordered_text(table: pd.DataFrame) -> pd.DataFrame:
    """`ordered_j0` as text."""
    ordered = ordered_j0(table)
    text = ordered.map(lambda value: "failed" if np.isnan(value) else f"{value:#.7g}".rstrip("."))
    for label, count in table.solver.value_counts().items():
        text.loc[count:, label] = "not run"
    return text.assign(rank=ordered["rank"].astype(str)).rename(columns=headings(table))


def by_problem(table: pd.DataFrame, measure: str, names: list[str]) -> pd.DataFrame:
    """A row for each problem where the share `measure` is known: its columns `names`, then each solver's share."""
    known = table[table[measure].notna().groupby(table.problem).transform("any")]
    text = known.assign(text=known[measure].map(percent).mask(known.status == "failed", "failed"))
    shares = text.pivot(index="problem", columns="solver", values="text").reindex(columns=table.solver.unique())
    problems = known.groupby("problem")[names].first()
    return pd.concat([problems, shares.fillna("not run").rename(columns=headings(table))], axis=1)

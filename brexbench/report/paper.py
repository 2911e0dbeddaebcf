"""The paper's figures."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from brexbench.experiment.planning.reproduction import DEPTH_FIRST, PAPER
from brexbench.experiment.storage.store import Experiment
from brexbench.model.brex import BRex
from brexbench.model.problem import Problem
from brexbench.report import optima, panels, tables
from brexbench.report.style import new_figure

METHODS = ("iht", "fbs", "irl1", "bnb")
PANELS = {"figure2": ("ls_k10", "ls_k25"), "figure3": ("lr_k7", "lr_k25"), "figure4": ("ls_k25_ridge",)}
# The figure that sets the two node orders side by side.
NODE_ORDER = "node_order"


def _methods(experiment: Experiment) -> dict[str, str]:
    """By label, the solvers that are one of the paper's methods with its own settings, in either node order."""
    found = {}
    for run in experiment.runs:
        options = {name: value for name, value in run["options"].items() if name != "max_nodes"}
        if run["solver"] in METHODS and not options:
            found[run["label"]] = run["solver"]
        elif run["solver"] == "bnb" and options == {"order": "depth"}:
            found[run["label"]] = DEPTH_FIRST
    return found


def _follows_protocol(experiment: Experiment) -> bool:
    """Whether the problems are those of the bundled config of this name, from any seed."""
    expected = optima.bundled_settings(experiment.name)
    return expected is not None and all(
        run["settings"] == expected | {"seed": run["settings"]["seed"]} for run in experiment.runs
    )


def paper_runs(experiments: list[Experiment]) -> dict[str, pd.DataFrame]:
    """For each of the paper's configs, the runs of the paper's methods, named as in the paper's protocol."""
    found = {}
    for experiment in experiments:
        methods = _methods(experiment)
        if methods and experiment.name in PAPER and _follows_protocol(experiment):
            table = tables.runs(experiment)
            table = table.assign(solver=table.solver.map(methods)).dropna(subset="solver")
            found[experiment.name] = table.drop_duplicates(["solver", "instance"])
    return found


def four_methods(table: pd.DataFrame) -> pd.DataFrame:
    """The runs with one BnB. It is depth-first, which alone gives the paper's ranking, unless that has not run."""
    return table[table.solver != "bnb"] if (table.solver == DEPTH_FIRST).any() else table


def in_both_orders(runs: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """For each config on which both node orders have run, the runs on the instances that both have."""
    found = {}
    for name in filter(runs.__contains__, PAPER):
        table = runs[name]
        common = set(table.instance[table.solver == "bnb"]) & set(table.instance[table.solver == DEPTH_FIRST])
        if common:
            found[name] = table[table.instance.isin(common)]
    return found


def figure1() -> Figure:
    """β for ψ(x) = x²/2 and λ0 = 1, in a box wider than [α⁻, α⁺] and in a narrower one."""
    figure, axes = new_figure(2, height=3.0)
    grid = np.linspace(-2.3, 2.3, 921)

    def penalty(lower: Any, upper: Any) -> BRex:
        return BRex(Problem(np.ones((1, grid.size)), [0.0], "ls", 1.0, 0.0, lower, upper))

    free = penalty(None, None)
    cases = (
        (-1.8, 2.0, r"$[l, u] \supseteq [\alpha^-, \alpha^+]$"),
        (-0.6, 0.9, r"$[l, u] \subset [\alpha^-, \alpha^+]$"),
    )
    for panel, (lower, upper, title) in zip(axes, cases, strict=True):
        panel.plot(grid, free.beta(grid), color="0.7", linewidth=4, label="unconstrained")
        panel.plot(grid, penalty(lower - 1e-9, upper + 1e-9).beta(grid), color="#0072B2", label="box-constrained")
        panel.plot([lower, upper], [1, 1], color="black", linestyle=":", linewidth=1, label=r"$\lambda_0\,|x|_0$")
        panel.plot(0, 1, "o", color="black", markerfacecolor="white", markersize=4)
        panel.plot(0, 0, "o", color="black", markersize=4)
        panel.vlines([lower, upper], 0, 1.08, color="0.3", linestyle="--", linewidth=0.7)
        ticks = [lower, upper, free.alpha[0][0], free.alpha[1][0], 0]
        panel.set_xticks(ticks, ["$l$", "$u$", r"$\alpha^-$", r"$\alpha^+$", "0"])
        panel.set_yticks([0, 1], ["0", r"$\lambda_0$"])
        panel.set(title=title, xlabel="$x$", ylabel=r"$\beta(x)$", ylim=(-0.04, 1.3), xlim=(grid[0], grid[-1]))
        panel.legend(loc="upper center", ncols=3, fontsize=7.5, frameon=False, columnspacing=1.0, handlelength=1.6)
    return figure


def figures(experiments: list[Experiment], names: Collection[str] | None = None) -> dict[str, Figure]:
    """Figure 1, and each other figure for which at least one panel has been run. `names` chooses among them."""
    runs = paper_runs(experiments)
    titles = {experiment.name: experiment.title for experiment in experiments}
    contents = {
        name: [(titles[config], four_methods(runs[config])) if config in runs else (config, None) for config in configs]
        for name, configs in PANELS.items()
    }
    contents[NODE_ORDER] = [(titles[config], table) for config, table in in_both_orders(runs).items()]
    drawn = {"figure1": figure1()} if names is None or "figure1" in names else {}
    for name, content in contents.items():
        if (names is None or name in names) and any(table is not None for _, table in content):
            drawn[name] = panels.figure(content)
    return drawn

"""The paper's figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from brexbench.experiment.storage.store import Experiment
from brexbench.model.brex import BRex
from brexbench.model.problem import Problem
from brexbench.report import optima, plots, tables
from brexbench.report.style import DEPTH_FIRST, legend, new_figure

METHODS = ("iht", "fbs", "irl1", "bnb")
PANELS = {"figure2": ("ls_k10", "ls_k25"), "figure3": ("lr_k7", "lr_k25"), "figure4": ("ls_k25_ridge",)}


def _methods(experiment: Experiment) -> dict[str, str]:
    """By label, the solvers that are one of the paper's methods with its own settings, in either node order."""
    plain = {run["label"]: run["solver"] for run in experiment.runs if run["solver"] in METHODS and not run["options"]}
    depth = (run["label"] for run in experiment.runs if (run["solver"], run["options"]) == ("bnb", {"order": "depth"}))
    return plain | dict.fromkeys(depth, DEPTH_FIRST)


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
        if methods and any(experiment.name in names for names in PANELS.values()) and _follows_protocol(experiment):
            table = tables.runs(experiment)
            table = table.assign(solver=table.solver.map(methods)).dropna(subset="solver")
            found[experiment.name] = table.drop_duplicates(["solver", "instance"])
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


def figures(experiments: list[Experiment]) -> dict[str, Figure]:
    """Figure 1, and each other figure for which at least one panel has been run."""
    drawn, runs = {"figure1": figure1()}, paper_runs(experiments)
    titles = {experiment.name: experiment.config["title"] or experiment.name for experiment in experiments}
    for name, configs in PANELS.items():
        if any(config in runs for config in configs):
            drawn[name], axes = new_figure(len(configs), width=4.8, height=4.1)
            for panel, config in zip(axes, configs, strict=True):
                if config in runs:
                    legend(panel, plots.draw_ordered(panel, runs[config], titles[config]))
                else:
                    panel.text(0.5, 0.5, f"{config} has not been run", ha="center", transform=panel.transAxes)
                    panel.set_axis_off()
    return drawn

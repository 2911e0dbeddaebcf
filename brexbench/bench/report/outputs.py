"""The files that `brexbench run` leaves in a config's folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from brexbench.bench.report import latex, markup, panels, plots, spikes_plot, style, summaries, sweeps, tables
from brexbench.bench.storage.store import Experiment
from brexbench.core import files
from brexbench.io.figures import canvas


def _write_solutions(experiment: Experiment, path: Path) -> None:
    """Row i of `x` belongs to row i of runs.csv. A failed run's is NaN."""
    runs = experiment.runs
    x = np.zeros((len(runs), max(run["size"] for run in runs)))
    for row, run in zip(x, runs, strict=True):
        row[run["support"]] = run["values"]
        row[0 if run["status"] == "failed" else run["size"] :] = np.nan
    columns: dict[str, Any] = {name: [run[name] for run in runs] for name in ("instance", "intercept")}
    with files.replacing(path) as stream:
        np.savez_compressed(stream, x=x, solver=[run["label"] for run in runs], **columns)


def write_runs(experiment: Experiment, folder: Path) -> pd.DataFrame:
    table = tables.runs(experiment)
    files.write_csv(folder / "runs.csv", tables.public(table))
    if experiment.candidates:
        tried = tables.runs(replace(experiment, runs=list(experiment.candidates)))
        files.write_csv(folder / "tuning.csv", tables.public(tried))
    return table


def _write_tables(experiment: Experiment, table: pd.DataFrame, folder: Path) -> None:
    reference = experiment.config["reference"]
    legend = summaries.legend(table, experiment.config["tune"])
    ordered = tables.ordered_text(table)
    files.write_csv(folder / "ordered_j0.csv", tables.ordered_j0(table))
    files.write_text(folder / "ordered_j0.md", markup.markdown(ordered, tables.seeds(table)))
    files.write_text(folder / "ordered_j0.tex", latex.ordered_j0(ordered, tables.seeds(table)))
    files.write_text(folder / "summary.md", markup.markdown(summaries.summary(table, reference), legend))
    files.write_text(folder / "summary.tex", latex.summary(table, reference))
    if len(recovery := summaries.recovery(table, reference)):
        files.write_text(folder / "recovery.md", markup.markdown(recovery, tables.seeds(table)))


def own_figures(experiment: Experiment, table: pd.DataFrame) -> dict[str, tuple[Figure, str]]:
    """By the name of its file, each figure that only some configs have, with its caption."""
    parameters = tables.plotted(experiment)
    drawn: dict[str, tuple[Figure | None, str]] = {
        "spikes": (spikes_plot.figure(experiment), "The first frame, the truth, and each solver's spikes."),
        "heat_map": (sweeps.heat_map(table, parameters) if len(parameters) > 1 else None, "Means over the instances."),
    }
    for axis in parameters:
        figure = sweeps.figure(table, axis, [other for other in parameters if other != axis])
        drawn[f"sweep_{style.file_name(axis)}"] = figure, f"Means against {axis}, with their 95% bands."
    return {name: (figure, caption) for name, (figure, caption) in drawn.items() if figure}


def write(experiment: Experiment, folder: Path, in_panel: pd.DataFrame | None = None) -> pd.DataFrame:
    """Write the tables, solutions and plots, and return the table of runs. The panel shows all, or those `in_panel`."""
    table = write_runs(experiment, folder)
    _write_tables(experiment, table, folder)
    _write_solutions(experiment, folder / "solutions.npz")
    canvas.save_both(panels.figure([(experiment.title, table if in_panel is None else in_panel)]), folder, "panel")
    canvas.save_both(plots.figure_of(table, *plots.progress_drawings(table).values()), folder, "progress")
    canvas.save_both(plots.figure_of(table, plots.draw_profile, plots.draw_rough_profile), folder, "profile")
    for name, (figure, _) in own_figures(experiment, table).items():
        canvas.save_both(figure, folder, name)
    return table

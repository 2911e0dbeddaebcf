"""The files that `brexbench run` leaves in a config's folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from brexbench import files
from brexbench.experiment.storage.store import Experiment
from brexbench.report import markup, panels, plots, style, tables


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
    files.write_csv(folder / "runs.csv", table.drop(columns=tables.WORKING))
    return table


def write(experiment: Experiment, folder: Path, in_panel: pd.DataFrame | None = None) -> pd.DataFrame:
    """Write the tables, solutions and plots, and return the table of runs. The panel shows all, or those `in_panel`."""
    table = write_runs(experiment, folder)
    files.write_csv(folder / "ordered_j0.csv", tables.ordered_j0(table))
    for name, text in (("ordered_j0", tables.ordered_text(table)), ("summary", tables.summary(table))):
        files.write_text(folder / f"{name}.md", markup.markdown(text, tables.seeds(table)))
        files.write_text(folder / f"{name}.tex", markup.latex(text, tables.seeds(table)))
    _write_solutions(experiment, folder / "solutions.npz")
    style.save_both(panels.figure([(experiment.title, table if in_panel is None else in_panel)]), folder, "panel")
    style.save_both(plots.figure_of(table, plots.draw_excess, plots.draw_gap), folder, "progress")
    style.save_both(plots.figure_of(table, plots.draw_profile, plots.draw_rough_profile), folder, "profile")
    for parameter in tables.swept(experiment):
        style.save_both(plots.sweep(table, parameter), folder, f"sweep_{parameter}")
    return table

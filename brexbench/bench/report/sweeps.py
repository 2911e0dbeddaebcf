"""Means against what a config sweeps: curves with their 95% bands, and heat maps."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from brexbench.bench.report import plots, style, summaries, tables
from brexbench.bench.report.style import Legend
from brexbench.core.messages import joined
from brexbench.io.figures import canvas
from brexbench.io.figures.canvas import literal

MEASURES = {
    "excess_over_best_known": "excess over the best known J₀ (%)",
    "exact_support": "share recovered exactly",
    "support_f1": "support F1",
    "jaccard": "Jaccard index",
    "test_error": "test error",
    "seconds": "seconds",
}
_SHARES = ("exact_support", "support_f1", "jaccard")
# A figure has a row for at most so many values of the other axes, and a heat map so many panels in a row and ticks.
_MOST_ROWS, _MOST_ACROSS, _MOST_TICKS = 6, 4, 10
_BAND_OPACITY = 0.13


def measures_of(table: pd.DataFrame) -> list[str]:
    """Those that the runs have. Without a radius the Jaccard index says what F1 does, and with one it says more."""
    left_out = ("exact_support", "support_f1") if table.radius.any() else ("jaccard",)
    return [measure for measure in MEASURES if measure not in left_out and table[measure].notna().any()]


def _in_units(table: pd.DataFrame) -> pd.DataFrame:
    done = table.status != "failed"
    return table.assign(excess_over_best_known=100 * table.excess_over_best_known, seconds=table.seconds.where(done))


def _values(table: pd.DataFrame, axis: str) -> list[Any]:
    """Numbers in rising order, and anything else as the config lists it."""
    values = list(table[axis].dropna().unique())
    return sorted(values) if pd.api.types.is_numeric_dtype(table[axis]) else values


def _shown(value: object) -> str:
    return literal(f"{value:g}" if isinstance(value, float) else str(value))


def _set_axis(axes: Axes, axis: str, values: list[Any]) -> list[float]:
    """Return where the values lie on it."""
    axes.set_xlabel(literal(axis))
    if not all(isinstance(value, int | float | np.number) and np.isfinite(value) for value in values):
        axes.set_xticks(range(len(values)), map(_shown, values))
        return list(range(len(values)))
    if 0 < 20 * min(values) <= max(values):
        plots.log_x(axes, literal(axis))
    return values


def draw(axis: str, measure: str, axes: Axes, table: pd.DataFrame) -> Legend:
    """A solver that lacks the swept option is a level line."""
    values = _values(table, axis)
    places = _set_axis(axes, axis, values)
    table = _in_units(table)
    entries: Legend = []
    for name, group, look in plots.by_solver(table.assign(solver=table.label)):
        is_level = group[axis].isna().all()
        means = [summaries.mean(group if is_level else group[group[axis] == value], measure) for value in values]
        middle, low, high = np.transpose(means)
        look["marker"] = "" if is_level else look["marker"]
        entries.append((axes.plot(places, middle, **look)[0], name))
        least = middle / 10 if measure == "seconds" else 0.0
        band = np.where(np.isfinite(low), np.clip([low, high], least, 1.0 if measure in _SHARES else None), np.nan)
        axes.fill_between(places, *band, color=look["color"], alpha=_BAND_OPACITY, linewidth=0)
    axes.set_ylabel(MEASURES[measure])
    if measure == "excess_over_best_known":
        plots.percent_axis(axes, np.concatenate([line.get_ydata() for line in axes.lines]) / 100)
    elif measure == "seconds" and table.seconds.notna().any():
        axes.set_yscale("log")
    return entries


def slices(table: pd.DataFrame, others: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """The runs at each combination of values on these axes, with its caption. Runs that lack an axis are in all."""
    found = [("", table)]
    for axis in others:
        found = [
            (f"{caption}, {axis} = {_shown(value)}".removeprefix(", "), part[part[axis].isna() | (part[axis] == value)])
            for caption, part in found
            for value in _values(table, axis)
        ]
    return [(caption, part) for caption, part in found if len(part)]


def figure(table: pd.DataFrame, axis: str, others: list[str]) -> Figure:
    """A panel for each measure, in a row for each value of the other axes."""
    measures = measures_of(table) or ["seconds"]
    rows = [row for row in slices(table, others) if row[1][axis].notna().any()]
    remark = f"{_MOST_ROWS} of the {len(rows)} values of {' and '.join(others)}" if len(rows) > _MOST_ROWS else ""
    rows = [rows[place] for place in np.unique(np.linspace(0, len(rows) - 1, _MOST_ROWS).round().astype(int))]
    drawn = Figure(figsize=(2.8 * len(measures) + 1.4, 2.7 * len(rows) + 0.2), layout="constrained")
    grid = drawn.subplots(len(rows), len(measures), squeeze=False)
    for (caption, part), panels in zip(rows, grid, strict=True):
        for measure, axes in zip(measures, panels, strict=True):
            canvas.dress(axes)
            entries = draw(axis, measure, axes, part)
        panels[0].set_title(caption, loc="left", fontsize=9.5)
        if panels[0] is grid[0, 0]:
            style.legend(panels[-1], entries, beside=True)
    style.sign(drawn, joined("means with 95% bands", remark, tables.seeds(table)))
    return drawn


def drawings(table: pd.DataFrame, axis: str) -> dict[str, plots.Drawing]:
    return {measure: partial(draw, axis, measure) for measure in measures_of(table)}


def _ticks(values: list[Any]) -> tuple[range, list[str]]:
    step = -(-len(values) // _MOST_TICKS)
    return range(0, len(values), step), [_shown(value) for value in values[::step]]


def heat_map(table: pd.DataFrame, parameters: list[str], width: float | None = None) -> Figure | None:
    """For each solver that has the first two axes: how well it recovers, if that is known, or else its excess."""
    across, up, *others = parameters
    runs = _in_units(table).dropna(subset=[across, up])
    if runs.empty:
        return None
    measure = next((name for name in measures_of(table) if name in _SHARES), "excess_over_best_known")
    labels = runs.label.unique()
    columns = min(len(labels), 2 if width else _MOST_ACROSS)
    rows = -(-len(labels) // columns)
    size = (width, width * (0.8 * rows / columns + 0.1)) if width else (2.6 * columns + 1.0, 2.6 * rows + 0.3)
    drawn = Figure(figsize=size, layout="constrained")
    grid = drawn.subplots(rows, columns, squeeze=False, sharey=True)
    xs, ys = _values(runs, across), _values(runs, up)
    means = runs.astype({measure: float}).groupby(["label", up, across])[measure].mean()
    scale: dict[str, Any] = {"vmin": 0, "vmax": 1}
    if measure not in _SHARES:
        scale = {"norm": SymLogNorm(0.1, vmin=0, vmax=max(means[np.isfinite(means)].to_numpy().max(initial=0.0), 1.0))}
    for label, axes in zip(labels, grid.flat, strict=False):
        cells = means[label].unstack().reindex(index=ys, columns=xs)
        image = axes.imshow(cells, origin="lower", aspect="auto", **scale)
        axes.set_xticks(*_ticks(xs), rotation=90 if width else 0)
        axes.set_yticks(*_ticks(ys))
        axes.set_xlabel(literal(across))
        axes.set_title(literal(style.display(label)), fontsize=8 if width else 9.5)
    for axes in grid.flat[len(labels) :]:
        axes.set_axis_off()
    for axes in grid[:, 0]:
        axes.set_ylabel(literal(up))
    drawn.colorbar(image, ax=grid, label=MEASURES[measure])
    averaged = f"averaged over {' and '.join(others)}" if others else ""
    style.sign(drawn, joined(averaged, tables.seeds(table)))
    return drawn

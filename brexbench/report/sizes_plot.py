"""The plot of a selection: the criterion against the size, over the columns that each size holds."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brexbench.data.dataset import Dataset
from brexbench.report.style import literal
from brexbench.selection.result import Selection

_MOST_ROWS = 80  # more names cannot be read on a page
_INK, _CHOSEN = "#0072B2", "#D55E00"
_ROW_INCHES, _SCORE_INCHES = 0.2, 2.6


def _draw_scores(axes: Axes, chosen: Selection, label: str) -> None:
    sizes = chosen.sizes
    axes.plot(sizes["size"], sizes["score"], color=_INK, linewidth=1)
    if "cv_error" in sizes:
        low, high = sizes["score"] - sizes["cv_error"], sizes["score"] + sizes["cv_error"]
        axes.fill_between(sizes["size"], low, high, color=_INK, alpha=0.15, linewidth=0, label="± 1 standard error")
    for proved, face, text in ((True, _INK, "proved best of its size"), (False, "white", "best found of its size")):
        if len(rows := sizes[sizes["proved"] == proved]):
            axes.plot(rows["size"], rows["score"], "o", color=_INK, markerfacecolor=face, markersize=4.5, label=text)
    ring: dict[str, Any] = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.5}
    axes.plot(chosen.size, chosen.score, "o", color=_CHOSEN, label=f"chosen: size {chosen.size}", **ring)
    axes.set_ylabel(f"{label} (lower is better)")
    axes.margins(y=0.1)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(color="0.92", linewidth=0.6)
    axes.legend(fontsize=8, frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2)


def _draw_supports(axes: Axes, chosen: Selection, data: Dataset, columns: list[int]) -> None:
    place = {column: row for row, column in enumerate(columns)}
    for size, support in zip(chosen.sizes["size"], chosen.sizes["support"], strict=True):
        rows = np.array([place[column] for column in support if column in place])
        axes.bar(size, 0.8, 0.85, rows - 0.4, color=_CHOSEN if size == chosen.size else _INK, linewidth=0)
    names = [name if len(name := data.name(column)) <= 32 else f"{name[:15]}…{name[-16:]}" for column in columns]
    axes.set_yticks(range(len(columns)), list(map(literal, names)), fontsize=8)
    axes.set_ylim(max(len(columns), 1) - 0.4, -0.6)
    axes.grid(axis="y", color="0.92", linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(20, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set_xlim(chosen.sizes["size"].min() - 0.6, chosen.sizes["size"].max() + 0.6)


def plot_sizes(chosen: Selection, data: Dataset, label: str) -> Figure:
    """Columns are listed in the order in which they first enter."""
    uses = Counter(int(column) for support in chosen.sizes["support"] for column in support)
    wanted = sorted(uses, key=lambda column: (column not in chosen.support, -uses[column]))[:_MOST_ROWS]
    columns = [column for column in uses if column in wanted]
    heights = _SCORE_INCHES, _ROW_INCHES * max(len(columns), 4)
    figure = Figure(figsize=(7, sum(heights) + 0.9), layout="constrained")
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=heights)
    for axes in (above, below):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
    _draw_scores(above, chosen, label)
    _draw_supports(below, chosen, data, columns)
    hidden = f" ({len(uses) - len(columns)} rarer columns are not shown)" if len(uses) > len(columns) else ""
    below.set_xlabel(f"size: the number of chosen columns{hidden}")
    return figure

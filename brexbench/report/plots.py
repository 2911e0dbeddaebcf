"""The plots of one experiment, from its table of runs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from brexbench.report.style import display, literal, new_figure, styles

_EXCESS = "excess over the best $J_0$ (%)"


def duration(seconds: float) -> str:
    if seconds >= 7200:
        return f"{seconds / 3600:.3g} h"
    return f"{seconds / 60:.3g} min" if seconds >= 120 else f"{seconds:.3g} s"


def _by_solver(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each solver's name for a legend, its runs and its style."""
    looks = styles(table.solver.unique())
    for label, group in table.groupby("solver", sort=False):
        failed = (group.status == "failed").sum()
        yield literal(display(label)) + (f" ({failed} failed)" if failed else ""), group, looks[label]


def _legend(axes: Axes, entries: list[tuple[Any, str]], **placement: Any) -> None:
    handles, names = zip(*entries, strict=True)
    legend = axes.legend(handles, ["x"] * len(names), fontsize=8, framealpha=0.85, edgecolor="none", **placement)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)  # matplotlib would hide a name that starts with an underscore


def _beside(axes: Axes, entries: list[tuple[Any, str]]) -> None:
    _legend(axes, entries, loc="upper left", bbox_to_anchor=(1, 1))


def _excess_axis(axes: Axes, table: pd.DataFrame) -> None:
    axes.set_yscale("symlog", linthresh=0.1, linscale=0.6)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylim(-0.03, 150 * table.excess[np.isfinite(table.excess)].to_numpy().max(initial=0.007))


def draw_ordered(axes: Axes, table: pd.DataFrame, title: str, legend_beside: bool = False) -> None:
    """Each solver's J0, sorted, against its rank. Certified points are filled."""
    entries: list[tuple[Any, str]] = []
    for name, group, look in _by_solver(table):
        ordered = group.sort_values("j0")
        ranks, certified = np.arange(1, len(group) + 1), (ordered.status == "optimal").to_numpy()
        if ordered.lower_bound.notna().any():
            name += f" ({certified.sum()}/{len(group)} certified)"
        entries.append((axes.plot(ranks, ordered.j0, **look)[0], name))
        fill: dict[str, Any] = {"markerfacecolor": to_rgba(look["color"], 0.5), "linestyle": "none"}
        axes.plot(ranks[certified], ordered.j0[certified], **look | fill)
    if (table.status == "optimal").any():
        mark = Line2D([], [], marker="s", linestyle="none", color="0.33", markerfacecolor="0.67", markersize=7.5)
        entries.append((mark, "filled: certified optimal"))
    if legend_beside:
        _beside(axes, entries)
    else:
        _legend(axes, entries, loc="best")
    limits = " or ".join(duration(limit) for limit in sorted(table.time_limit.unique()))
    axes.set_title(f"{literal(title)}\ntime limit {limits}", fontsize=9.5)
    axes.set(xlabel="rank of the instance", ylabel=r"$J_0(\hat x)$", xlim=(0.3, ranks.size + 0.7))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def panel(table: pd.DataFrame, title: str) -> Figure:
    figure, (axes,) = new_figure(width=7.0, height=4.0)
    draw_ordered(axes, table, title, legend_beside=True)
    return figure


def comparison(table: pd.DataFrame) -> Figure:
    """The excess problem by problem, and the excess against the time taken."""
    figure, (left, right) = new_figure(2, width=5.4)
    entries = []
    for name, group, look in _by_solver(table):
        look |= {"linestyle": "none"}
        entries.append((left.plot(np.arange(len(group)), 100 * group.excess, **look)[0], name))
        right.plot(group.seconds.clip(lower=1e-5), 100 * group.excess, **look)
    left.set(xlabel="instance" if table.instance.is_monotonic_increasing else "problem", ylabel=_EXCESS)
    left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    right.set(xlabel="seconds", xscale="log" if table.j0.notna().any() else "linear")
    for axes in (left, right):
        _excess_axis(axes, table)
    _beside(right, entries)
    return figure


def sweep(table: pd.DataFrame, parameter: str) -> Figure:
    """Means against a swept parameter, over the instances and any other swept parameters."""
    figure, axes = new_figure(4, width=3.3, height=3.0)
    measures = {
        "excess": _EXCESS,
        "support_f1": "support F1",
        "relative_error": "error relative to $x^*$",
        "seconds": "seconds",
    }
    entries = []
    for name, group, look in _by_solver(table):
        means = group[group.status != "failed"].groupby(parameter)[list(measures)].mean() * [100, 1, 1, 1]
        lines = [
            where.plot(means.index, means[measure], **look)[0] for where, measure in zip(axes, measures, strict=True)
        ]
        entries.append((lines[0], name))
    values = table[parameter][np.isfinite(table[parameter])]
    for where, label in zip(axes, measures.values(), strict=True):
        where.set(xlabel=parameter, ylabel=label, xscale="log" if 0 < 20 * values.min() <= values.max() else "linear")
    _excess_axis(axes[0], table)
    axes[-1].set_yscale("log" if table.j0.notna().any() else "linear")
    _beside(axes[-1], entries)
    return figure

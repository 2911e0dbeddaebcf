"""The plot of a selection: the criterion against the size, over the terms that each size holds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brexbench.io.figures.labels import inches_of, shortened
from brexbench.selection.result import Selection

_INK = "#0072B2"
_CHOSEN = "#D55E00"
# In inches. The whole fits A4 and Letter with their margins. The places are set here, since an automatic layout
# draws every name twice more.
_WIDTH = 7.0
_HEAD = 0.8
_SCORES = 2.0
_BETWEEN = 0.15
_MOST_TERMS = 6.5
_FOOT = 0.5
_ROW = 0.2
_LEAST_LEFT = 0.9  # for the scores' own labels
_RIGHT = 0.15
_MOST_ROWS = 75  # at 5.5 points; smaller names cannot be read in print
_NAME_LENGTH = 32
_TITLE_LENGTH = 80


def _draw_scores(axes: Axes, chosen: Selection, label: str) -> None:
    sizes = chosen.sizes
    axes.plot(sizes["size"], sizes["score"], color=_INK, linewidth=1)
    if "cv_error" in sizes:
        low = sizes["score"] - sizes["cv_error"]
        high = sizes["score"] + sizes["cv_error"]
        axes.fill_between(sizes["size"], low, high, color=_INK, alpha=0.15, linewidth=0, label="± 1 standard error")
    dot = 4.5 if len(sizes) <= 50 else 2.5
    for proved, face, text in ((True, _INK, "proved best of its size"), (False, "white", "best found of its size")):
        rows = sizes[sizes["proved"] == proved]
        if len(rows):
            axes.plot(rows["size"], rows["score"], "o", color=_INK, markerfacecolor=face, markersize=dot, label=text)
    ring: dict[str, Any] = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.5}
    axes.plot(chosen.size, chosen.score, "o", color=_CHOSEN, label=f"chosen: size {chosen.size}", **ring)
    axes.set_ylabel(f"{label} (lower is better)", fontsize=9)
    axes.margins(y=0.1)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-9, 9))
    axes.tick_params(labelsize=8, labelbottom=False)
    axes.grid(color="0.92", linewidth=0.6)


def _draw_terms(axes: Axes, terms: Mapping[int, Sequence[str]], listed: list[str], chosen: int) -> None:
    place = {name: row for row, name in enumerate(listed)}
    cells = [(size, place[name]) for size, names in terms.items() for name in names if name in place]
    corners = ((-0.42, -0.4), (0.42, -0.4), (0.42, 0.4), (-0.42, 0.4))
    boxes = [[(size + right, row + down) for right, down in corners] for size, row in cells]
    colours = [_CHOSEN if size == chosen else _INK for size, _ in cells]
    axes.hlines(range(len(listed)), min(terms) - 1, max(terms) + 1, color="0.92", linewidth=0.6, zorder=0)
    axes.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0))
    axes.set(xlim=(min(terms) - 0.6, max(terms) + 0.6), ylim=(max(len(listed), 1) - 0.4, -0.6), yticks=[])
    axes.xaxis.set_major_locator(MaxNLocator(15, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.tick_params(labelsize=8)


def plot_sizes(chosen: Selection, terms: Mapping[int, Sequence[str]], label: str, title: str, unit: str) -> Figure:
    """`terms` are the names in each size's model, and are listed in the order in which they first enter.

    `label` names the score, and `unit` says what the size counts.
    """
    uses = Counter(name for names in terms.values() for name in names)
    wanted = sorted(uses, key=lambda name: (name not in terms.get(chosen.size, ()), -uses[name]))[:_MOST_ROWS]
    listed = [name for name in uses if name in wanted]
    names = shortened(listed, _NAME_LENGTH)
    rows = max(len(listed), 4)
    depth = min(_ROW * rows, _MOST_TERMS)
    points = min(8.0, 0.88 * 72 * depth / rows)
    height = _HEAD + _SCORES + _BETWEEN + depth + _FOOT
    left = min(max(_LEAST_LEFT, inches_of(names, points) + 0.2), _WIDTH / 2) / _WIDTH
    width = 1 - left - _RIGHT / _WIDTH

    figure = Figure(figsize=(_WIDTH, height))
    above = figure.add_axes((left, 1 - (_HEAD + _SCORES) / height, width, _SCORES / height))
    below = figure.add_axes((left, _FOOT / height, width, depth / height), sharex=above)
    for axes in (above, below):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
    _draw_scores(above, chosen, label)
    _draw_terms(below, terms, listed, chosen.size)
    for row, name in enumerate(names):
        beside = below.get_yaxis_transform()
        below.text(-0.01, row, name, transform=beside, fontsize=points, ha="right", va="center", parse_math=False)
    hidden = f" ({len(uses) - len(listed)} rarer names are not shown)" if len(uses) > len(listed) else ""
    below.set_xlabel(f"size: {unit}{hidden}", fontsize=9)
    figure.suptitle(shortened([title], _TITLE_LENGTH)[0], y=1 - 0.15 / height, fontsize=10.5, parse_math=False)
    corner = 0.5, 1 - 0.4 / height
    figure.legend(fontsize=8, frameon=False, ncols=4, loc="upper center", bbox_to_anchor=corner, columnspacing=1.2)
    return figure

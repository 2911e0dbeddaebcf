"""Plot a selection: the best score of each model size, above a chart of the terms in the best model of that size.

A *term* is a set of columns that enter a model together, such as the dummies of a factor.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brexbench.io.figures.labels import shortened, widest_in_inches
from brexbench.selection.result import Selection

_COLOUR = "#0072B2"
_CHOSEN_COLOUR = "#D55E00"
# These lengths are in inches, and the figure fits A4 and Letter pages within their margins. The panels are placed by
# hand, since matplotlib's automatic layout would draw every name twice more.
_WIDTH = 7.0
_TOP_MARGIN = 0.8
_SCORES_HEIGHT = 2.0
_PANEL_SPACING = 0.15
_MAX_TERMS_HEIGHT = 6.5
_BOTTOM_MARGIN = 0.5
_ROW_HEIGHT = 0.2
_MIN_LEFT_MARGIN = 0.9  # room for the labels of the score axis
_RIGHT_MARGIN = 0.15
_MAX_ROWS = 75  # at 5.5 points; smaller names cannot be read in print
_NAME_LENGTH = 32
_TITLE_LENGTH = 80


def _draw_scores(axes: Axes, chosen: Selection, label: str) -> None:
    sizes = chosen.sizes
    axes.plot(sizes["size"], sizes["score"], color=_COLOUR, linewidth=1)
    if "cv_error" in sizes:
        low = sizes["score"] - sizes["cv_error"]
        high = sizes["score"] + sizes["cv_error"]
        axes.fill_between(sizes["size"], low, high, color=_COLOUR, alpha=0.15, linewidth=0, label="± 1 standard error")
    dot = 4.5 if len(sizes) <= 50 else 2.5
    for proved, face, text in ((True, _COLOUR, "proved best of its size"), (False, "white", "best found of its size")):
        rows = sizes[sizes["proved"] == proved]
        if len(rows):
            axes.plot(rows["size"], rows["score"], "o", color=_COLOUR, markerfacecolor=face, markersize=dot, label=text)
    ring: dict[str, Any] = {"markersize": 11, "markerfacecolor": "none", "markeredgewidth": 1.5}
    axes.plot(chosen.size, chosen.score, "o", color=_CHOSEN_COLOUR, label=f"chosen: size {chosen.size}", **ring)
    axes.set_ylabel(f"{label} (lower is better)", fontsize=9)
    axes.margins(y=0.1)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-9, 9))
    axes.tick_params(labelsize=8, labelbottom=False)
    axes.grid(color="0.92", linewidth=0.6)


def _draw_terms(axes: Axes, terms: Mapping[int, Sequence[str]], listed: list[str], chosen: int) -> None:
    """Draw a box wherever the model of a size (across) holds one of the listed terms (down)."""
    row_of = {name: row for row, name in enumerate(listed)}
    cells = [(size, row_of[name]) for size, names in terms.items() for name in names if name in row_of]
    corners = ((-0.42, -0.4), (0.42, -0.4), (0.42, 0.4), (-0.42, 0.4))
    boxes = [[(size + right, row + down) for right, down in corners] for size, row in cells]
    colours = [_CHOSEN_COLOUR if size == chosen else _COLOUR for size, _ in cells]
    axes.hlines(range(len(listed)), min(terms) - 1, max(terms) + 1, color="0.92", linewidth=0.6, zorder=0)
    axes.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0))
    axes.set(xlim=(min(terms) - 0.6, max(terms) + 0.6), ylim=(max(len(listed), 1) - 0.4, -0.6), yticks=[])
    axes.xaxis.set_major_locator(MaxNLocator(15, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.tick_params(labelsize=8)


def plot_sizes(chosen: Selection, terms: Mapping[int, Sequence[str]], label: str, title: str, unit: str) -> Figure:
    """Draw the figure.

    Args:
        chosen: the result of `select`.
        terms: the names of the terms in the best model of each size. They are listed in the order in which they enter.
        label: the name of the score, such as "BIC".
        title: the figure's title.
        unit: what the size counts.
    """
    uses = Counter(name for names in terms.values() for name in names)
    wanted = sorted(uses, key=lambda name: (name not in terms.get(chosen.size, ()), -uses[name]))[:_MAX_ROWS]
    listed = [name for name in uses if name in wanted]
    names = shortened(listed, _NAME_LENGTH)
    rows = max(len(listed), 4)
    terms_height = min(_ROW_HEIGHT * rows, _MAX_TERMS_HEIGHT)
    font_size = min(8.0, 0.88 * 72 * terms_height / rows)
    height = _TOP_MARGIN + _SCORES_HEIGHT + _PANEL_SPACING + terms_height + _BOTTOM_MARGIN
    left = min(max(_MIN_LEFT_MARGIN, widest_in_inches(names, font_size) + 0.2), _WIDTH / 2) / _WIDTH
    width = 1 - left - _RIGHT_MARGIN / _WIDTH

    figure = Figure(figsize=(_WIDTH, height))
    above = figure.add_axes((left, 1 - (_TOP_MARGIN + _SCORES_HEIGHT) / height, width, _SCORES_HEIGHT / height))
    below = figure.add_axes((left, _BOTTOM_MARGIN / height, width, terms_height / height), sharex=above)
    for axes in (above, below):
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
    _draw_scores(above, chosen, label)
    _draw_terms(below, terms, listed, chosen.size)
    for row, name in enumerate(names):
        beside = below.get_yaxis_transform()
        below.text(-0.01, row, name, transform=beside, fontsize=font_size, ha="right", va="center", parse_math=False)
    hidden = f" ({len(uses) - len(listed)} rarer names are not shown)" if len(uses) > len(listed) else ""
    below.set_xlabel(f"size: {unit}{hidden}", fontsize=9)
    figure.suptitle(shortened([title], _TITLE_LENGTH)[0], y=1 - 0.15 / height, fontsize=10.5, parse_math=False)
    corner = 0.5, 1 - 0.4 / height
    figure.legend(fontsize=8, frameon=False, ncols=4, loc="upper center", bbox_to_anchor=corner, columnspacing=1.2)
    return figure

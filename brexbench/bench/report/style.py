"""The style that all of a benchmark's figures share: a colour, marker and dash for each solver, and the legend."""

import math
import re
import zlib
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from brexbench.bench.planning.reproduction import DEPTH_FIRST

Legend = list[tuple[Line2D | tuple[Line2D, ...], str]]  # a tuple is drawn as one, its marks on top of one another

# Markers are hollow and differ in size, so that in a tie they nest inside one another, in grey too. Lines stay thin, as
# a wide one reads as a confidence band.
_METHODS = {
    "bnb": ("#8C8C8C", "H", 12.0, "-"),
    DEPTH_FIRST: ("#222222", "s", 10.0, "-"),
    "iht": ("#D55E00", "^", 5.0, ":"),
    "fbs": ("#0072B2", "o", 7.2, "--"),
    "irl1": ("#009E73", "x", 3.8, "-."),
    "graduated": ("#6A3D9A", "*", 8.5, "-"),
    "swap": ("#CC79A7", "P", 10.5, (0, (5, 1, 1, 1, 1, 1))),
    "exact": ("#E69F00", "D", 5.0, (0, (6, 2))),
    "l0bnb": ("#56B4E9", "v", 7.0, (0, (1, 3))),
    "el0ps": ("#882255", "p", 8.0, (0, (3, 3))),
}
# The colour, marker and size for any other solver.
_OTHERS = [
    ("#332288", "<", 7.5),
    ("#AA4499", ">", 5.5),
    ("#117733", "h", 8.5),
    ("#999933", "1", 8.0),
    ("#CC6677", "X", 6.0),
    ("#A6761D", "d", 5.0),
    ("#661100", "2", 8.0),
    ("#44AA99", "4", 8.0),
]
_DASHES = ("--", "-.", ":", "-")
_PAPER_NAMES = {"iht": "IHT", "fbs": "FBS", "irl1": "IRL1", "bnb": "BnB"}
# In points: the room for an x axis's text.
_BELOW_AXIS = 32.0
# The characters of a legend that fit side by side under one panel.
_LEGEND_WIDTH = 66
# In a narrow figure, this many characters of a legend fit in an inch.
_CHARACTERS_PER_INCH = 16
# The markers of two entries take as much room as this many characters.
_TWO_MARKERS = 16


def display(label: str, order: str = "") -> str:
    """Return a solver's label as the paper writes it. For branch and bound, it includes the node `order`."""
    if order and label in ("bnb", DEPTH_FIRST, f"bnb(order={order})"):
        return f"BnB, {order}-first"
    return _PAPER_NAMES.get(label, label)


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return the arguments of `plot` for each label.

    A label with no style of its own gets one from a hash of its text, or the next free one if that is taken.
    """
    chosen = {}
    taken = set[int]()
    count = len(_OTHERS)
    for label in labels:
        # Once all looks are taken they come again, with each colour in another marker and dash.
        turn, place = len(taken) // count, zlib.crc32(label.encode()) % count
        while turn * count + place in taken:
            place = (place + 1) % count
        if label not in _METHODS:
            taken.add(turn * count + place)
        other = (_OTHERS[place][0], *_OTHERS[(place + turn) % count][1:3], _DASHES[(place + turn + turn // count) % 4])
        colour, marker, size, dash = _METHODS.get(label, other)
        chosen[label] = {
            "color": colour,
            "marker": marker,
            "markersize": size * 0.85,
            "linestyle": dash,
            "linewidth": 0.8,
            "markerfacecolor": "none",
            "markeredgewidth": 0.9,
            "zorder": 16 - size,
        }
    return chosen


def legend(axes: Axes, entries: Legend, beside: bool = False) -> int:
    """A legend below or beside the axes, where it covers no curve. Return how many rows it has."""
    if not entries:
        return 0
    handles, names = zip(*entries, strict=True)
    placement: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if not beside:
        lengths = [len(name) for name in names]
        half = (len(names) + 1) // 2
        room = min(_LEGEND_WIDTH, _CHARACTERS_PER_INCH * axes.figure.bbox.width / axes.figure.dpi - _TWO_MARKERS)
        placement = {
            "loc": "upper center",
            "bbox_to_anchor": (0.46, 0),
            "bbox_transform": offset_copy(axes.transAxes, axes.get_figure(), y=-_BELOW_AXIS, units="points"),  # type: ignore[arg-type]
            "ncols": 2 if max(lengths[:half]) + max(lengths[half:], default=0) <= room else 1,
        }
    drawn = axes.legend(handles, ["x"] * len(names), fontsize=8, frameon=False, columnspacing=1.0, **placement)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set_text(name)  # matplotlib would hide a name that starts with an underscore
    return math.ceil(len(names) / placement.get("ncols", 1))


def sign(figure: Figure, text: str) -> None:
    """Add a line of small print in the figure's top right corner."""
    figure.suptitle(text, x=0.995, ha="right", fontsize=6.5, color="0.35")


def file_name(name: str) -> str:
    """Return the name with an underscore for each character that is unsafe in a file's name."""
    return re.sub(r"[^\w.=-]", "_", name)[:100]

"""One look for every figure of a benchmark: a colour, marker and dash for each method, and the legend."""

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
# For a narrow figure: the characters in an inch, and as many as two entries' marks take.
_CHARACTERS_AN_INCH, _TWO_MARKS = 16, 16


def display(label: str, order: str = "") -> str:
    """A label as the paper writes it. `order` is that of a run of bnb, which always shows."""
    if order and label in ("bnb", DEPTH_FIRST, f"bnb(order={order})"):
        return f"BnB, {order}-first"
    return _PAPER_NAMES.get(label, label)


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Arguments of `plot` for each label. Another label's look follows from its text, unless two would collide."""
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
        room = min(_LEGEND_WIDTH, _CHARACTERS_AN_INCH * axes.figure.bbox.width / axes.figure.dpi - _TWO_MARKS)
        placement = {
            "loc": "upper center",
            "bbox_to_anchor": (0.46, 0),
            "bbox_transform": offset_copy(axes.transAxes, axes.get_figure(), y=-_BELOW_AXIS, units="points"),  # type: ignore[arg-type]
            "ncols": 2 if max(lengths[:half]) + max(lengths[half:], default=0) <= room else 1,
        }
    drawn = axes.legend(handles, ["x"] * len(names), fontsize=8, frameon=False, columnspacing=1.0, **placement)
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set_text(name)  # matplotlib would hide a name that starts with an underscore
    return -(-len(names) // placement.get("ncols", 1))


def sign(figure: Figure, text: str) -> None:
    """Small print in a corner, on a line of its own."""
    figure.suptitle(text, x=0.995, ha="right", fontsize=6.5, color="0.35")


def file_name(name: str) -> str:
    """A user's name for an axis, without what a file's cannot hold."""
    return re.sub(r"[^\w.=-]", "_", name)[:100]

"""One look for every figure: a colour, marker and dash for each method, and how figures are saved."""

import io
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brexbench import files

# Markers are hollow and differ in size, so that curves that coincide nest inside one another, in grey too.
_METHODS = {
    "bnb": ("#555555", "s", 9.0, "-"),
    "iht": ("#D55E00", "^", 5.0, ":"),
    "fbs": ("#0072B2", "o", 6.0, "--"),
    "irl1": ("#009E73", "x", 3.8, "-."),
    "swap": ("#CC79A7", "+", 7.5, (0, (5, 1, 1, 1, 1, 1))),
    "exact": ("#E69F00", "D", 5.0, (0, (6, 2))),
    "l0bnb": ("#56B4E9", "v", 7.0, (0, (1, 3))),
    "el0ps": ("#882255", "p", 8.0, (0, (3, 3))),
}
_OTHERS = [
    ("#332288", "<", 7.5, "--"),
    ("#AA4499", ">", 5.5, "-."),
    ("#117733", "h", 8.5, ":"),
    ("#999933", "1", 8.0, "-"),
    ("#CC6677", "*", 7.0, "--"),
    ("#A6761D", "d", 5.0, "-."),
    ("#661100", "2", 8.0, ":"),
    ("#000000", "4", 8.0, "-"),
]
_PAPER_NAMES = {"iht": "IHT", "fbs": "FBS", "irl1": "IRL1", "bnb": "BnB"}


def display(label: str) -> str:
    return _PAPER_NAMES.get(label, label)


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Arguments of `plot` for each label. Another label's look follows from its text, unless two would collide."""
    chosen, taken = {}, set[int]()
    for label in labels:
        place = zlib.crc32(label.encode()) % len(_OTHERS)
        while place in taken and len(taken) < len(_OTHERS):
            place = (place + 1) % len(_OTHERS)
        if label not in _METHODS:
            taken.add(place)
        colour, marker, size, dash = _METHODS.get(label, _OTHERS[place])
        chosen[label] = {
            "color": colour, "marker": marker, "markersize": size * 0.85, "linestyle": dash, "linewidth": 0.8,
            "markerfacecolor": "none", "markeredgewidth": 0.9, "zorder": 12 - size,
        }  # fmt: skip
    return chosen


def new_figure(panels: int = 1, width: float = 4.4, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * panels, height), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def render(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """The figure as a file's bytes. A PDF embeds TrueType fonts, as publishers ask, and carries no date."""
    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure.savefig(buffer, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None)
    return buffer.getvalue()


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        content = render(figure, path.suffix[1:].lower())
        with files.replacing(path) as stream:
            stream.write(content)


def save_both(figure: Figure, folder: Path, name: str) -> None:
    save(figure, folder / f"{name}.pdf", folder / f"{name}.png")

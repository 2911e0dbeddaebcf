"""Plot a regularisation path: the coefficients and the number of nonzeros against λ0."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from brexbench.io.dataset import Dataset
from brexbench.io.figures.canvas import style_axes
from brexbench.io.figures.labels import shortened, widest_in_inches
from brexbench.selection.path import Path

_MAX_NAMED = 10  # the legend names this many columns, as matplotlib's default cycle has ten colours
_NAME_LENGTH = 28
_TITLE_LENGTH = 80
_FONT_SIZE = 7.5
# These lengths are in inches. The figure fits the width of a page.
_WIDTH = 7.0
_HEIGHT = 5.0
_LEFT_MARGIN = 0.85
_LEGEND_KEYS = 0.65


def _draw_coefficients(axes: Axes, path: Path, breakpoints: np.ndarray, entered: list[int]) -> None:
    """Draw each coefficient as a step function of λ0. The first columns to enter are coloured, and the rest grey."""
    lambda0s = np.repeat(breakpoints, 2)[1:-1]
    steps = [np.column_stack([lambda0s, np.repeat([model.x[column] for model in path], 2)]) for column in entered]
    axes.add_collection(LineCollection(steps[_MAX_NAMED:], colors="0.75", linewidths=0.6))
    for order, points in enumerate(steps[:_MAX_NAMED]):
        axes.plot(*points.T, color=f"C{order}", linewidth=1.5)


def plot_path(path: Path, data: Dataset) -> Figure:
    """The coefficients and the number of nonzeros of the best model found, as λ0 falls."""
    breakpoints = np.array([model.lambda0_min for model in path])
    breakpoints = np.insert(breakpoints, 0, max(2 * breakpoints[0], min(path.lambda0s[0], 10 * breakpoints[0])))
    entered = list(dict.fromkeys(int(column) for model in path for column in model.support))
    names = shortened([data.name(column) for column in entered[:_MAX_NAMED]], _NAME_LENGTH)
    right = 1 - min(max(widest_in_inches(names, _FONT_SIZE), 0.5) + _LEGEND_KEYS, _WIDTH / 2) / _WIDTH

    figure = Figure(figsize=(_WIDTH, _HEIGHT))
    margins = {"left": _LEFT_MARGIN / _WIDTH, "right": right, "top": 0.91, "bottom": 0.1, "hspace": 0.08}
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1), gridspec_kw=margins)
    above.set_xscale("log")
    _draw_coefficients(above, path, breakpoints, entered)
    below.plot(
        breakpoints, [*(model.nonzeros for model in path), path[-1].nonzeros], drawstyle="steps-post", color="black"
    )
    below.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    below.set_xlabel("λ0, the penalty for each nonzero", fontsize=9)
    below.invert_xaxis()
    if breakpoints[0] > 100 * breakpoints[-1]:
        below.xaxis.set_minor_locator(NullLocator())
    for axes, label in ((above, "coefficient"), (below, "nonzeros")):
        axes.set_ylabel(label, fontsize=9)
        axes.tick_params(which="both", labelsize=8)
        style_axes(axes)
    if names:
        legend = above.legend(
            [Line2D([], [], color=f"C{order}") for order in range(len(names))],
            ["x"] * len(names),
            fontsize=_FONT_SIZE,
            frameon=False,
            title="first to enter",
            title_fontsize=8,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, parse_math=False)  # matplotlib would hide a name that starts with an underscore
    title = f"Models of {data.target} as λ0 decreases"
    figure.suptitle(shortened([title], _TITLE_LENGTH)[0], fontsize=10.5, parse_math=False)
    return figure

"""The plot of a path over λ0."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brexbench.data.dataset import Dataset
from brexbench.report.style import literal, new_figure
from brexbench.selection.path import Path

_NAMED = 10


def plot_path(path: Path, data: Dataset) -> Figure:
    """The coefficients and the number of nonzeros of the best model found, as λ0 falls."""
    figure, (left, right) = new_figure(2, width=5.2, height=3.8)
    edges = np.array([model.lambda0_min for model in path])
    edges = np.insert(edges, 0, max(2 * edges[0], min(path.lambda0s[0], 10 * edges[0])))
    entered = list(dict.fromkeys(int(column) for model in path for column in model.support))
    lines = []
    for order, column in enumerate(entered):
        colour, width, layer = (f"C{order}", 1.5, 3) if order < _NAMED else ("0.75", 0.6, 2)
        values = [model.x[column] for model in path]
        lines += left.plot(
            edges, [*values, values[-1]], drawstyle="steps-post", color=colour, linewidth=width, zorder=layer
        )
    if lines:
        legend = left.legend(
            lines[:_NAMED],
            ["x"] * len(lines[:_NAMED]),
            fontsize=7.5,
            frameon=False,
            title="first to enter",
            title_fontsize=8,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        for text, column in zip(legend.get_texts(), entered, strict=False):
            text.set_text(literal(data.name(column)[:30]))
    right.plot(edges, [*(model.nonzeros for model in path), path[-1].nonzeros], drawstyle="steps-post", color="black")
    right.yaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, label in ((left, "coefficient"), (right, "nonzeros")):
        axes.set(xscale="log", xlabel=r"$\lambda_0$", ylabel=label)
        axes.invert_xaxis()
    return figure

"""Create matplotlib figures in the project's style, and save them."""

import io
import warnings
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brexbench.core import files
from brexbench.io.figures import fonts


def escape_math(text: str) -> str:
    """Escape the dollar signs, which matplotlib would take for the start of a formula."""
    return text.replace("$", r"\$")


def style_axes(axes: Axes) -> None:
    """Give the axes the project's style: a light grid, and no frame at the top or the right."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)


def new_figure(panels: int = 1, width: float = 4.4, height: float = 3.4) -> tuple[Figure, list[Axes]]:
    """A figure with one row of panels, each of this width and height in inches, and the panels' axes."""
    figure = Figure(figsize=(width * panels, height), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        style_axes(panel)
    return figure, axes


def render(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """The figure as a file's bytes. A PDF embeds TrueType fonts, as publishers ask, and carries no date."""
    buffer = io.BytesIO()
    # A fallback font may have PostScript outlines, which matplotlib can embed only as Type 3.
    with rc_context({"pdf.fonttype": 3 if fonts.add_fallback_fonts(figure) else 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        figure.savefig(buffer, format=kind, dpi=dpi, metadata={"CreationDate": None} if kind == "pdf" else None)
    return buffer.getvalue()


def save(figure: Figure, *paths: Path) -> None:
    """Write the figure to each path, in the format that its suffix names."""
    for path in paths:
        content = render(figure, path.suffix[1:].lower())
        with files.replacing(path) as stream:
            stream.write(content)
        figure.set_layout_engine("none")  # keep this layout for the next file, as it takes as long as the drawing


def save_png_and_pdf(figure: Figure, folder: Path, name: str) -> None:
    """Write the figure as both PNG and PDF."""
    save(figure, folder / f"{name}.png", folder / f"{name}.pdf")

"""The files that stand for a whole results directory: the paper's figures, the claims and the report."""

from collections.abc import Collection
from pathlib import Path

from brexbench import files
from brexbench.experiment.storage.store import Experiment
from brexbench.report import claims, markup, overview, page, paper, style, verdicts


def write_figures(experiments: list[Experiment], out: Path, names: Collection[str] | None = None) -> list[Path]:
    """Draw the paper's figures, or those with these names, and return their PNG files."""
    drawn = paper.figures(experiments, names)
    for name, figure in drawn.items():
        style.save_both(figure, out / "figures", name)
    return [out / "figures" / f"{name}.png" for name in drawn]


def write_report(experiments: list[Experiment], out: Path) -> Path:
    """Write claims.md and report.html, and return the second."""
    judged = verdicts.of(experiments)
    parts = [
        "# The paper's claims",
        " ".join([*overview.of_claims(judged.main), *overview.of_seeds(experiments)]),
        markup.markdown(overview.compact(judged.main)).rstrip(),
        "## Measurements",
        markup.markdown(judged.main).rstrip(),
        *claims.METHOD,
    ]
    if len(judged.sensitivity):
        parts += ["## What the paper leaves open", claims.OPEN_CHOICES, markup.markdown(judged.sensitivity).rstrip()]
    orders = paper.node_orders(paper.paper_runs(experiments))
    if len(orders):
        parts += ["## Both node orders", markup.markdown(orders).rstrip()]
    files.write_text(out / "claims.md", "\n\n".join(parts) + "\n")
    files.write_text(out / "report.html", page.render(experiments))
    return out / "report.html"

"""The files that stand for a whole results directory: the paper's figures, the claims and the report."""

from collections.abc import Collection
from pathlib import Path

from brexbench import files
from brexbench.experiment.storage.store import Experiment
from brexbench.report import claims, markup, overview, page, paper, style


def write_figures(experiments: list[Experiment], out: Path, names: Collection[str] | None = None) -> list[Path]:
    """Draw the paper's figures, or those with these names, and return their PNG files."""
    drawn = paper.figures(experiments, names)
    for name, figure in drawn.items():
        style.save_both(figure, out / "figures", name)
    return [out / "figures" / f"{name}.png" for name in drawn]


def write_report(experiments: list[Experiment], out: Path) -> Path:
    """Write claims.md and report.html, and return the second."""
    runs = paper.paper_runs(experiments)
    verdicts = claims.verdicts(runs)
    parts = ["# The paper's claims", *overview.of_claims(verdicts), markup.markdown(verdicts).rstrip(), *claims.METHOD]
    best_first = claims.with_best_first(runs)
    if len(best_first):
        parts += [
            "## With best-first BnB",
            markup.markdown(claims.node_orders(runs)).rstrip(),
            markup.markdown(best_first).rstrip(),
        ]
    files.write_text(out / "claims.md", "\n\n".join(parts) + "\n")
    files.write_text(out / "report.html", page.render(experiments))
    return out / "report.html"

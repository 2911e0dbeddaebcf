"""`brexbench report`."""

from brexbench.cli.common import RESULTS, Out, note
from brexbench.errors import InputError


def report(out: Out = RESULTS) -> None:
    """Write one self-contained HTML page: figures, tables, the paper's claims and provenance."""
    from brexbench import files
    from brexbench.experiment.storage import store
    from brexbench.report import claims, markup, page, paper

    store.require_writable(out)
    experiments = store.experiments(out, lambda line: note(f"note: {line}"))
    if not experiments:
        raise InputError(f"--out: {out} holds no finished runs; start with `brexbench run ls_k10 --out {out}`")
    files.write_text(out / "report.html", page.render(experiments))
    runs = paper.paper_runs(experiments)
    files.write_text(out / "claims.md", "\n\n".join([*claims.rules(runs), markup.markdown(claims.verdicts(runs))]))
    print(out / "report.html")

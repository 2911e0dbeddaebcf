"""`brexbench figures`."""

from brexbench.cli.common import RESULTS, Out
from brexbench.console import note


def figures(out: Out = RESULTS) -> None:
    """Draw the paper's figures from the stored runs, as PDF and PNG."""
    from brexbench.experiment.storage import store
    from brexbench.report import paper, publishing

    store.require_writable(out)
    experiments = store.experiments(out, lambda line: note(f"note: {line}"))
    for file in publishing.write_figures(experiments, out):
        print(file)
    runs = paper.paper_runs(experiments)
    missing = [config for configs in paper.PANELS.values() for config in configs if config not in runs]
    if missing:
        note(f"note: {', '.join(missing)}: no runs of the paper's methods yet; see `brexbench reproduce --out {out}`")

"""`brexbench figures`."""

from brexbench.cli.common import RESULTS, Out, note


def figures(out: Out = RESULTS) -> None:
    """Draw the paper's figures from the stored runs, as PDF and PNG."""
    from brexbench.experiment.storage import store
    from brexbench.report import paper, style

    store.require_writable(out)
    experiments = store.experiments(out, lambda line: note(f"note: {line}"))
    for name, figure in paper.figures(experiments).items():
        style.save_both(figure, out / "figures", name)
        print(out / "figures" / f"{name}.png")
    runs = paper.paper_runs(experiments)
    missing = [config for configs in paper.PANELS.values() for config in configs if config not in runs]
    if missing:
        note(
            f"note: some panels have no runs of the paper's methods yet: brexbench run {' '.join(missing)} --out {out}"
        )

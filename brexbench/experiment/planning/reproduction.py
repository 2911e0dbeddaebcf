"""What `brexbench reproduce` runs: the paper's protocol with budgets of work, and then the further configs."""

from dataclasses import replace

from brexbench.experiment.planning import budgets, loading
from brexbench.experiment.planning.config import SolverEntry
from brexbench.experiment.planning.loading import Benchmark

# In the order of the paper's panels. The first takes seconds, and the short runs of the last keep every core busy.
PAPER = ("ls_k10", "ls_k25", "lr_k7", "lr_k25", "ls_k25_ridge")
FURTHER = ("narrow_box", "nnls", "poisson")
DEPTH_FIRST = "bnb-depth-first"
# Every run has a time limit. This one, a year, stands for none: no load and no sleeping laptop makes it bind.
NO_TIME_LIMIT = 365 * 86400.0


def _bnb(config: str, order: str, by_work: bool) -> SolverEntry:
    budget = budgets.nodes(config, order) if by_work else None
    options = {"order": order} | ({"max_nodes": budget} if budget else {})
    return SolverEntry(name="bnb", label=DEPTH_FIRST if order == "depth" else "bnb", options=options)


def _solvers(config: str, by_work: bool, best_first: bool) -> list[SolverEntry]:
    """The paper's four methods, and one of ours to measure them against."""
    entries = [SolverEntry(name=name) for name in ("iht", "fbs", "irl1")]
    entries.append(_bnb(config, "depth", by_work))
    if budgets.nodes(config, "depth") is None:  # both orders end at the optimum
        return [*entries, SolverEntry(name="exact")]
    if best_first:
        entries.append(_bnb(config, "best", by_work))
    return [*entries, SolverEntry(name="swap")]


def benchmarks(instances: int | None, seed: int | None, time_limit: float | None, best_first: int) -> list[Benchmark]:
    """With a `time_limit`, each run gets that many seconds in place of a budget of work.

    `best_first` is the number of instances at k = 25 on which BnB runs in that order too.
    """
    by_work = time_limit is None
    limit = NO_TIME_LIMIT if by_work else time_limit
    bundled = loading.bundled()  # by path, so that no file in the working directory can stand in for one
    found = []
    for name in (*PAPER, *FURTHER):
        benchmark = loading.load(str(bundled[name]), instances=instances, seed=seed, time_limit=limit)
        if name in PAPER:
            config = benchmark.config.model_copy(update={"solvers": _solvers(name, by_work, best_first > 0)})
            benchmark = replace(benchmark, config=config, fewer_instances={"bnb": best_first})
        found.append(benchmark)
    return found

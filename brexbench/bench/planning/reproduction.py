"""The benchmarks that `brexbench reproduce` runs: the paper's experiments, and then some further ones.

Each of the paper's configs (YAML files that define a benchmark) gives up to three benchmarks: the runs for its panel in
the paper's figures, the extra runs on which the paper's claims are judged, and a repeat with normalised columns. On
hard instances, branch and bound (BnB) gets a budget of nodes in place of the paper's time limit.
"""

from dataclasses import replace
from typing import Literal

from brexbench.bench.planning import budgets, loading
from brexbench.bench.planning.config import SolverEntry
from brexbench.bench.planning.loading import Benchmark

# In the order of the paper's panels.
PAPER = ("ls_k10", "ls_k25", "lr_k7", "lr_k25", "ls_k25_ridge")
FURTHER = ("narrow_box", "nnls", "poisson")
DEPTH_FIRST = "bnb-depth-first"
# Every run has a time limit. This one, a year, stands for none: no load and no sleeping laptop makes it bind.
NO_TIME_LIMIT = 365 * 86400.0
# The claims that are cheap to test are judged on this many instances. The first of them are the panel's.
JUDGED_INSTANCES = 100
_HEURISTICS = ("iht", "fbs", "irl1")
Budget = Literal["default", "full", "seconds"]


def for_claims(config: str) -> str:
    """The folder of the runs that the verdicts on a config need besides its panel's."""
    return f"{config}_claims"


def for_normalised(config: str) -> str:
    """The folder of the runs on which a config's claims are judged again, with columns of length 1."""
    return f"{config}_normalised"


def only_for_verdicts(folder: str) -> bool:
    """Return whether the runs in this folder serve only to judge the claims, and appear in no figure."""
    return any(folder in (for_claims(config), for_normalised(config)) for config in PAPER)


def _is_hard(config: str) -> bool:
    """Return whether BnB cannot solve this config's instances within the paper's time limit."""
    return budgets.nodes(config, "depth") is not None


def _bnb(order: str, nodes: int | None, suffix: str = "") -> SolverEntry:
    options = {"order": order} | ({"max_nodes": nodes} if nodes else {})
    return SolverEntry(name="bnb", label=(DEPTH_FIRST if order == "depth" else "bnb") + suffix, options=options)


def _with_solvers(benchmark: Benchmark, chosen: list[tuple[SolverEntry, range]]) -> Benchmark:
    """The benchmark with these solvers, each on its own instances."""
    chosen = [(entry, instances) for entry, instances in chosen if instances]
    fields = {"solvers": [entry for entry, _ in chosen], "instances": max(instances.stop for _, instances in chosen)}
    instances_of = {entry.shown: instances for entry, instances in chosen}
    return replace(benchmark, config=benchmark.config.model_copy(update=fields), instances_of=instances_of)


def _panel(benchmark: Benchmark, budget: Budget, best_first: int) -> Benchmark:
    """Return the runs for a figure's panel: the paper's four methods, and two of ours to measure them against."""
    name = benchmark.name
    every = range(benchmark.config.instances)

    def bnb(order: str) -> SolverEntry:
        nodes = {"default": budgets.DEFAULT_NODES, "full": budgets.nodes(name, order), "seconds": None}[budget]
        return _bnb(order, nodes if _is_hard(name) else None)

    chosen = [(SolverEntry(name=method), every) for method in _HEURISTICS]
    chosen += [(bnb("depth"), every), (SolverEntry(name="graduated"), every)]
    if _is_hard(name):
        chosen += [(bnb("best"), every[:best_first]), (SolverEntry(name="swap"), every)]
    else:  # both orders end at the optimum
        chosen.append((SolverEntry(name="exact"), every))
    return _with_solvers(benchmark, chosen)


def _for_claims(benchmark: Benchmark, budget: Budget, count: int) -> Benchmark:
    """Return the extra runs for the claims: more instances, and other choices where the paper states none."""
    every = range(count)
    shown, further = every[: benchmark.config.instances], every[benchmark.config.instances :]
    chosen = [(SolverEntry(name=method), further) for method in _HEURISTICS]
    # IRL1's inner problems are convex, so the step rule does not change where it ends.
    chosen += [(SolverEntry(name=method, options={"step": "shrinking"}), every) for method in ("iht", "fbs")]
    if not _is_hard(benchmark.name):
        chosen.append((SolverEntry(name="exact"), further))
    elif budget != "seconds":
        chosen.append((_bnb("depth", budgets.DEFAULT_NODES), further if budget == "default" else every))
        chosen.append((_bnb("depth", budgets.SHORT_NODES, "-short"), every))
        chosen.append((_bnb("best", budgets.DEFAULT_NODES), shown))
        chosen.append((SolverEntry(name="graduated"), further))
    return replace(_with_solvers(benchmark, chosen), name=for_claims(benchmark.name))


def _normalised(benchmark: Benchmark, budget: Budget, count: int) -> Benchmark:
    """The paper's methods with columns of length 1, as in the generator that it cites for least squares."""
    every = range(count)
    shown = every[: benchmark.config.instances]
    chosen = [(SolverEntry(name=method), every) for method in _HEURISTICS]
    if not _is_hard(benchmark.name):
        chosen += [(_bnb("depth", None), shown), (SolverEntry(name="exact"), every[len(shown) :])]
    elif budget == "seconds":
        chosen.append((_bnb("depth", None), shown))
    else:
        chosen.append((_bnb("depth", budgets.DEFAULT_NODES), every))
    scaled = replace(benchmark, config=benchmark.config.model_copy(update={"normalize": True}))
    return replace(_with_solvers(scaled, chosen), name=for_normalised(benchmark.name))


def benchmarks(
    instances: int | None, seed: int | None, time_limit: float | None, best_first: int, full: bool = False
) -> list[Benchmark]:
    """Return the benchmarks in the order in which they run: least squares first, so that Figures 2 and 4 come early.

    With a `time_limit`, each run gets that many seconds in place of a budget of work. `best_first` is the number of
    instances at k = 25 on which the panels' BnB runs in that order too.
    """
    budget: Budget = "full" if full else "default"
    if time_limit is not None:
        budget = "seconds"
    limit = NO_TIME_LIMIT if time_limit is None else time_limit
    bundled = loading.bundled()  # by path, so that no file in the working directory can stand in for one

    def load(name: str) -> Benchmark:
        return loading.load(str(bundled[name]), instances=instances, seed=seed, time_limit=limit)

    paper = sorted(map(load, PAPER), key=lambda benchmark: benchmark.config.loss != "ls")
    least_squares = [benchmark for benchmark in paper if benchmark.config.loss == "ls"]
    return [
        *(_panel(benchmark, budget, best_first) for benchmark in paper),
        *map(load, FURTHER),
        *(_for_claims(benchmark, budget, instances or JUDGED_INSTANCES) for benchmark in paper),
        *(_normalised(benchmark, budget, instances or JUDGED_INSTANCES) for benchmark in least_squares),
    ]

"""The solvers on one thread against the last release."""

from statistics import median
from typing import Any

from benchmarks import baseline
from benchmarks.common import PAPER, instance, names, numbers, show, speed_ups
from brexbench import Problem
from brexbench.core.result import GAP

Cases = dict[str, tuple[str, dict[str, Any], tuple[int, ...]]]
EASY_CASES: Cases = {config: (config, {}, tuple(range(20))) for config in ("ls_k10", "lr_k7")}
# Instances of seed 0 that the last release takes 5 to 200 s to certify. The search was tuned on those of seed 1000.
HARD_CASES: Cases = {
    "ls_k16": ("ls_k10", {"k": 16, "alpha": 0.01}, (4, 5, 6, 7)),
    "ls_k18_ridge": ("ls_k10", {"k": 18, "alpha": 0.009, "lambda2": 2}, (3, 4, 5, 6)),
    "lr_k10": ("lr_k7", {"k": 10, "alpha": 0.02}, (0, 3, 4, 5)),
}


# Each solver with a budget of work, so that equal results can be asked for.
_BUDGETS: dict[str, dict[str, int]] = {
    "iht": {},
    "fbs": {},
    "irl1": {},
    "graduated": {},
    "swap": {"restarts": 20},
    "bnb": {"max_nodes": 1000},
    "exact": {"max_nodes": 500},
}


def _arguments(problem: Problem) -> tuple[Any, ...]:
    return problem.A, problem.y, problem.loss, problem.lambda0, problem.lambda2, problem.lower, problem.upper


def solvers(solvers: str = "", configs: str = "", instances: str = "0-2", repeats: int = 3) -> None:
    """Whether each solver does the same on the paper's configs. The versions take turns, and the best time counts."""
    if (source := baseline.folder()) is None:
        print(f"\nThe last release: skipped. {baseline.how()}")
        return
    problems = [_arguments(instance(config, index)) for config in names(configs, PAPER) for index in numbers(instances)]
    rows = []
    with baseline.workers(1, source) as theirs, baseline.workers(1, None) as ours:
        for solver in names(solvers, _BUDGETS):
            pairs = []
            for arguments in problems:
                call = (baseline.timed_solve, arguments, solver, 600.0, _BUDGETS[solver])
                turns = [[pool.submit(*call).result() for pool in (theirs, ours)] for _ in range(repeats)]
                pairs.append([min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True)])
            same = sum((old.j0, old.nodes) == (new.j0, new.nodes) for old, new in pairs)
            before, now = ([run.seconds for run in runs] for runs in zip(*pairs, strict=True))
            rows.append({"solver": solver, "same J0 and iterations": f"{same}/{len(pairs)}", **speed_ups(before, now)})
    show("The solvers against the last release", rows)


def run(families: str = "", each: int = 20, limit: float = 200.0) -> None:
    """On the first `each` instances of each family."""
    if (source := baseline.folder()) is None:
        print(f"\nThe last release: skipped. {baseline.how()}")
        return
    rows = []
    with baseline.workers(1, source) as theirs, baseline.workers(1, None) as ours:
        for family in names(families, EASY_CASES | HARD_CASES):
            (config, changes, indices), pairs = (EASY_CASES | HARD_CASES)[family], []
            for index in indices[:each]:
                arguments = _arguments(instance(config, index, **changes))
                old, new = (
                    pool.submit(baseline.timed_solve, arguments, "exact", limit).result() for pool in (theirs, ours)
                )
                if not new.optimal or max(old.lower_bound, new.lower_bound) > min(old.j0, new.j0) * (1 + GAP):
                    raise RuntimeError(f"{family} {index}: the last release has {old}, and this version {new}")
                pairs.append((old, new))
            before, now = ([run.seconds for run in runs] for runs in zip(*pairs, strict=True))
            rows.append({
                "instances": family, "it certified": f"{sum(old.optimal for old, _ in pairs)}/{len(pairs)}",
                "its times (s)": f"{min(before):.2g} to {max(before):.3g}", "its total (s)": sum(before),
                "ours (s)": sum(now), "times fewer nodes: median": median(old.nodes / new.nodes for old, new in pairs),
                **speed_ups(before, now),
            })  # fmt: skip
    show("exact against the last release", rows)

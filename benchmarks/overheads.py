"""What a second thread gains, and what traces and callbacks cost."""

import time
from contextlib import nullcontext
from statistics import median
from typing import Any
from unittest import mock

from benchmarks.common import instance, names, numbers, show, speed_ups, timed
from benchmarks.release import EASY_CASES, HARD_CASES
from brexbench import solve
from brexbench.core.clock import Clock
from brexbench.core.result import GAP

# Each does a fixed amount of work, so that a slower loop shows as more time.
_FIXED_WORK: dict[str, tuple[str, dict[str, Any]]] = {
    "iht": ("lr_k25", {}), "fbs": ("lr_k25", {}), "irl1": ("lr_k25", {}), "swap": ("ls_k25", {"restarts": 20}),
    "bnb": ("ls_k25", {"max_nodes": 500}), "exact": ("ls_k25", {"max_nodes": 500}),
}  # fmt: skip


def threads(count: int = 2, families: str = ",".join(HARD_CASES), each: int = 2, limit: float = 120.0) -> None:
    """Wall time, on the first `each` of the instances of `release` in each family."""
    rows, alone, shared = [], [], []
    for family in names(families, EASY_CASES | HARD_CASES):
        config, changes, indices = (EASY_CASES | HARD_CASES)[family]
        for index in indices[:each]:
            one, many = (solve(instance(config, index, **changes), "exact", limit, threads=n) for n in (1, count))
            if not one.status == many.status == "optimal" or abs(one.j0 - many.j0) > GAP * one.j0:
                raise RuntimeError(f"{family} {index} should have the same certificate from both: {one}, {many}")
            alone.append(one.seconds)
            shared.append(many.seconds)
            rows.append({"instance": f"{family} {index}", "one thread (s)": one.seconds,
                         f"{count} threads (s)": many.seconds, "times faster": one.seconds / many.seconds,
                         "ratio of nodes": many.iterations / one.iterations})  # fmt: skip
    show(f"exact on {count} threads", rows)
    show(f"exact on {count} threads, in all", [speed_ups(alone, shared)])


def _seconds(solver: str, index: int, mode: str) -> float:
    config, options = _FIXED_WORK[solver]
    problem, callback = instance(config, index), (lambda point: None) if mode == "callback" else None
    with mock.patch.object(Clock, "report", lambda *_, **__: None) if mode == "neither" else nullcontext():
        return timed(lambda: solve(problem, solver, None, callback, **options))[1]


def traces(solvers: str = "", instances: str = "0-4", seconds: float = 10.0) -> None:
    """Against the same solver on a clock that notes nothing. The modes take turns, and each one's best time counts."""
    rows, modes = [], ["neither", "trace", "callback"]
    for solver in names(solvers, _FIXED_WORK):
        best: dict[str, list[float]] = {mode: [] for mode in modes}
        for index in numbers(instances):
            end, turns = time.perf_counter() + seconds / len(numbers(instances)), []
            while len(turns) < 3 or time.perf_counter() < end:
                modes.append(modes.pop(0))
                turns.append({mode: _seconds(solver, index, mode) for mode in modes})
            for mode, times in best.items():
                times.append(min(turn[mode] for turn in turns))
        row: dict[str, Any] = {"solver": solver, "median run (ms)": 1e3 * median(best["neither"])}
        for mode, title in (("trace", "trace"), ("callback", "trace and callback")):
            ratios = speed_ups(best[mode], best["neither"])
            row[f"{title}: median"] = f"{ratios['times faster: median'] - 1:+.1%}"
            row[f"{title}: of totals"] = f"{ratios['ratio of totals'] - 1:+.1%}"
        rows.append(row)
    show("The cost of traces and callbacks", rows)

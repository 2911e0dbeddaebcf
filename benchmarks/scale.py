"""Time and memory as N grows, and a tree search's deadline and memory."""

import threading
import time
from collections.abc import Callable
from typing import Any

import psutil

from benchmarks import baseline
from benchmarks.common import instance, numbers, show
from brexbench import Problem, solve
from brexbench.solvers import compiling

_WIDE_RUNS: tuple[tuple[str, str, dict[str, Any]], ...] = (
    ("fbs", "fbs", {}), ("swap", "swap", {}), ("exact, to the root's bound", "exact", {"max_nodes": 1}),
)  # fmt: skip


def with_peak_memory(work: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], int]:
    """What `work` returns, and the most that it added to this process's resident memory."""
    compiling.everything()
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        return work(), max(*samples, process.memory_info().rss) - samples[0]
    finally:
        done.set()


def _wide(config: str, rows: int, columns: int) -> dict[str, Any]:
    def work() -> dict[str, Any]:
        problem = instance(config, 0, M=rows, N=columns)
        row: dict[str, Any] = {"config": config, "N": f"{columns:,}", "A (MB)": problem.A.nbytes / 1e6}
        for title, solver, options in _WIDE_RUNS:
            fresh = Problem(
                problem.A, problem.y, problem.loss, problem.lambda0, problem.lambda2, problem.lower, problem.upper
            )
            row[f"{title} (s)"] = solve(fresh, solver, **options).seconds
        return row

    row, peak = with_peak_memory(work)
    return row | {"peak memory / A": peak / 1e6 / row["A (MB)"]}


def _deadline(solver: str, limit: float, memory_mb: float) -> dict[str, Any]:
    def work() -> dict[str, Any]:
        problem, start = instance("ls_k25", 0), time.perf_counter()
        result = solve(problem, solver, limit, memory_mb=memory_mb)
        return {"solver": solver, "limit (s)": limit, "memory_mb": memory_mb, "nodes": f"{result.iterations:,}",
                "overrun (s)": time.perf_counter() - start - limit}  # fmt: skip

    row, peak = with_peak_memory(work)
    return row | {"peak memory (MB)": peak / 1e6}


def in_new_process(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    with baseline.workers(1, None) as pool:
        return pool.submit(function, *arguments).result()


def width(M: int = 1000, N: str = "1000,10000,100000", square: int = 3000) -> None:
    sizes = [(config, M, columns) for config in ("ls_k10", "lr_k7") for columns in numbers(N)]
    show(f"Scale, with M = {M:,}", [in_new_process(_wide, *size) for size in sizes])
    rows = []
    for config, alpha in (("ls_k10", 2e-4), ("lr_k7", 1e-3)):
        problem = instance(config, 0, M=square, N=square, k=square // 10, rho=0.5, alpha=alpha)
        result = solve(problem, "swap")
        rows.append({"loss": problem.loss, "nonzeros": result.support.size, "seconds": result.seconds})
    show(f"swap on {square:,} × {square:,}, with {square // 10} planted", rows)


def limits(limit: float = 15.0) -> None:
    cases = (("bnb", limit, 1000.0), ("bnb", limit, 5.0), ("exact", limit / 3, 1000.0))
    show("Deadline and memory, on ls_k25 0", [in_new_process(_deadline, *case) for case in cases])


def full_limit(limit: float = 1800.0) -> None:
    show(f"{limit / 60:.2g} minutes of bnb, on ls_k25 0", [in_new_process(_deadline, "bnb", limit, 1000.0)])

"""Time and memory as N grows, and a tree search's deadline and memory."""

import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil

from benchmarks.common import instance, show
from brexbench import Problem, solve
from brexbench.solvers.api import compile_kernels


def _measured(work: Callable[[], dict[str, Any]]) -> tuple[dict[str, Any], int]:
    """What `work` returns, and the most that it added to this process's resident memory."""
    compile_kernels()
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


def _wide(config: str, columns: int) -> dict[str, Any]:
    def work() -> dict[str, Any]:
        problem = instance(config, 0, M=1000, N=columns)
        row: dict[str, Any] = {"config": config, "N": f"{columns:,}", "A (MB)": problem.A.nbytes / 1e6}
        for solver in ("fbs", "swap"):
            fresh = Problem(
                problem.A, problem.y, problem.loss, problem.lambda0, problem.lambda2, problem.lower, problem.upper
            )
            row[f"{solver} (s)"] = solve(fresh, solver).seconds
        return row

    row, peak = _measured(work)
    return row | {"peak memory / A": peak / 1e6 / row["A (MB)"]}


def _deadline(solver: str, limit: float, memory_mb: float) -> dict[str, Any]:
    def work() -> dict[str, Any]:
        problem, start = instance("ls_k25", 0), time.perf_counter()
        result = solve(problem, solver, limit, memory_mb=memory_mb)
        return {"solver": solver, "limit (s)": limit, "memory_mb": memory_mb, "nodes": f"{result.iterations:,}",
                "overrun (s)": time.perf_counter() - start - limit}  # fmt: skip

    row, peak = _measured(work)
    return row | {"peak memory (MB)": peak / 1e6}


def _in_new_process(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def width() -> None:
    sizes = [(config, columns) for config in ("ls_k10", "lr_k7") for columns in (1000, 10_000, 100_000)]
    show("Scale, with M = 1,000", [_in_new_process(_wide, *size) for size in sizes])


def limits() -> None:
    cases = (("bnb", 15.0, 1000.0), ("bnb", 15.0, 5.0), ("exact", 5.0, 1000.0))
    show("Deadline and memory, on ls_k25 0", [_in_new_process(_deadline, *case) for case in cases])


def full_limit() -> None:
    show("The paper's 30 minutes, on ls_k25 0", [_in_new_process(_deadline, "bnb", 1800.0, 1000.0)])

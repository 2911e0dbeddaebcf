"""Worker processes that run another version of brexbench: the one unpacked in the folder BREXBENCH_BASELINE names.

This module must not import brexbench, as a worker loads it before choosing which.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

HOW = "Set BREXBENCH_BASELINE to a folder that holds the last release's brexbench/."


class Timed(NamedTuple):
    j0: float
    lower_bound: float
    optimal: bool
    nodes: int
    seconds: float  # of CPU time


def folder() -> Path | None:
    if not (named := os.environ.get("BREXBENCH_BASELINE")):
        return None
    if not Path(named, "brexbench", "__init__.py").is_file():
        raise SystemExit(f"{named} holds no brexbench/. {HOW}")
    return Path(named).resolve()


def _use(source: Path | None) -> None:
    if source is not None:
        sys.path.insert(0, str(source))
    import brexbench

    if source is not None:  # so that a whole clone's tests/ and benchmarks/ do not hide ours
        sys.path.remove(str(source))
    if source is not None and not Path(brexbench.__file__).is_relative_to(source):
        raise RuntimeError(f"brexbench was already loaded from {brexbench.__file__}, not from {source}")


def workers(count: int, source: Path | None) -> ProcessPoolExecutor:
    """Processes whose brexbench is that in `source`, or this one for None."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _use, (source,))


def timed_solve(arguments: tuple[Any, ...], solver: str, limit: float, **keywords: Any) -> Timed:
    """Solve `Problem(*arguments, **keywords)` with this process's brexbench, once its kernels are loaded."""
    from brexbench import Problem, solve

    A, *others, lower, upper = arguments
    solve(Problem(A[:, :5], *others, lower[:5], upper[:5], **keywords), solver, limit)
    problem = Problem(*arguments, **keywords)
    start = time.process_time()
    result = solve(problem, solver, limit)
    seconds = time.process_time() - start
    return Timed(result.j0, result.lower_bound or 0.0, result.status == "optimal", result.iterations, seconds)

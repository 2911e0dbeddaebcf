"""Worker processes that run another version of a package, which is unpacked in a folder that the user names.

This module must not import brexbench, as a worker loads it before choosing which.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

# By package: the variable that names the folder, and the version that it should hold.
_FOLDERS = {
    "brexbench": ("BREXBENCH_BASELINE", "the last release's brexbench/"),
    "el0ps": ("BREXBENCH_EL0PS", "the el0ps/ of commit 5db55e5 of github.com/TheoGuyard/El0ps, which is its src/"),
}


class Timed(NamedTuple):
    j0: float
    lower_bound: float
    optimal: bool
    nodes: int
    seconds: float  # of CPU time


def how(package: str = "brexbench") -> str:
    return "Set {} to a folder that holds {}.".format(*_FOLDERS[package])


def folder(package: str = "brexbench") -> Path | None:
    if not (named := os.environ.get(_FOLDERS[package][0])):
        return None
    if not Path(named, package, "__init__.py").is_file():
        raise SystemExit(f"{named} holds no {package}/. {how(package)}")
    return Path(named).resolve()


def _use(source: Path | None, package: str) -> None:
    if source is None:
        return
    sys.path.insert(0, str(source))
    file = import_module(package).__file__
    sys.path.remove(str(source))  # so that a whole clone's tests/ and benchmarks/ do not hide ours
    if not Path(file).is_relative_to(source):
        raise RuntimeError(f"{package} was already loaded from {file}, not from {source}")


def workers(count: int, source: Path | None, package: str = "brexbench") -> ProcessPoolExecutor:
    """Processes whose `package` is that in `source`, or the installed one for None."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _use, (source, package))


def timed_solve(
    arguments: tuple[Any, ...], solver: str, limit: float, options: dict[str, Any] | None = None, **keywords: Any
) -> Timed:
    """Solve `Problem(*arguments, **keywords)` with this process's brexbench, once its kernels are loaded."""
    from brexbench import Problem, solve

    A, *others, lower, upper = arguments
    solve(Problem(A[:, :5], *others, lower[:5], upper[:5], **keywords), solver, limit)
    problem = Problem(*arguments, **keywords)
    with threadpool_limits(1):
        start = time.process_time()
        result = solve(problem, solver, limit, **options or {})
        seconds = time.process_time() - start
    return Timed(result.j0, result.lower_bound or 0.0, result.status == "optimal", result.iterations, seconds)

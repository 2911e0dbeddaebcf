"""Work out which runs are missing, and store each as it finishes."""

import math
import os
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import psutil

from brexbench.errors import InputError
from brexbench.experiment import executors, instances
from brexbench.experiment.loading import Benchmark
from brexbench.experiment.plan import Task, plan
from brexbench.experiment.store import Store, require_writable


class Campaign:
    """Several benchmarks, run into one results directory. Building it validates everything and writes nothing."""

    def __init__(self, benchmarks: list[Benchmark], out: Path, force: bool = False, retry_failed: bool = False) -> None:
        require_writable(out)
        self.benchmarks = {benchmark.name: benchmark for benchmark in benchmarks}
        if any(self.benchmarks[benchmark.name] != benchmark for benchmark in benchmarks):
            raise InputError("two different configs have the same file name, and would share a folder of results")
        self.tasks = {name: plan(benchmark) for name, benchmark in self.benchmarks.items()}
        self.stores = {name: Store(out / name) for name in self.benchmarks}
        distinct = {(task.config, task.key): task for tasks in self.tasks.values() for task in tasks}
        self.total = len(distinct)
        self.missing = []
        for task in distinct.values():
            stored = None if force else self.stores[task.config].find(task.key)
            if stored is None or (retry_failed and stored["status"] == "failed"):
                self.missing.append(task)

    def default_jobs(self) -> int:
        """A worker for each core, or as many as memory holds."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        each = 1e9 + max((instances.memory_needed(task.settings) for task in self.missing), default=0)
        return int(max(1, min(cores, psutil.virtual_memory().available // each)))

    def longest(self, jobs: int) -> float:
        """The seconds that it takes if every missing run uses its whole limit."""
        limits = [task.time_limit for task in self.missing]
        return min(math.ceil(len(limits) / jobs) * max(limits, default=0), sum(limits))

    def run(self, jobs: int, client: Any, on_finish: Callable[[Task, dict[str, Any]], None]) -> None:
        if not self.missing:
            return
        for name, store in self.stores.items():
            store.begin(self.benchmarks[name], self.tasks[name])
        stream = executors.run_on_cluster(self.missing, client) if client else executors.run_locally(self.missing, jobs)
        with closing(stream):
            for task, record in stream:
                self.stores[task.config].add(record)
                on_finish(task, record)

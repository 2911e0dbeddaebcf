"""The process in which runs happen, started by `Sandbox`. Tasks arrive on standard input; replies leave on the
original standard output, and whatever a solver prints goes to standard error."""

import contextlib
import os
import pickle
import queue
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from brexbench.experiment import instances, provenance
from brexbench.experiment.plan import Task
from brexbench.experiment.records import record
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.result import Result
from brexbench.solvers import api, plugins

_warmed: set[tuple[Any, ...]] = set()


def _sample(problem: Problem) -> Problem:
    """A few columns of the problem, to compile a solver on."""
    n = min(12, problem.A.shape[1])
    return Problem(
        problem.A[:, :n], problem.y, problem.loss, problem.lambda0, problem.lambda2, problem.lower[:n],
        problem.upper[:n], background=problem.background, intercept=problem.intercept, standardize=problem.standardize,
    )  # fmt: skip


def _warm_up_plugin(task: Task, plugin: plugins.Plugin, problem: Problem) -> None:
    """Call the solver on a few columns, so that whatever it compiles is not timed."""
    kind = (plugin, task.label, problem.loss)
    if kind not in _warmed:
        _warmed.add(kind)
        with contextlib.suppress(Exception):  # only the real run decides whether it fails
            plugin.solve(_sample(problem), Clock(min(task.time_limit, 1.0)), task.options)


def _solve(task: Task, problem: Problem, warm_up: bool, tell: Callable[[str], None]) -> Result:
    if task.code != provenance.code_digest():
        return api.failure(problem, "the worker has another version of brexbench than the command that planned the run")
    api.compile_kernels()
    if task.plugin is None:
        module, options = api.prepare(problem, task.solver, task.options)
        return api.run(problem, module, options, task.time_limit, lambda: tell("started"))
    tell("warming")
    plugins.load(task.plugin)
    if warm_up:
        _warm_up_plugin(task, task.plugin, problem)
    return api.run(problem, task.plugin, task.options, task.time_limit, lambda: tell("started"))


def execute(task: Task, warm_up: bool, tell: Callable[[str], None]) -> dict[str, Any]:
    clock = Clock()
    try:
        data = task.data or instances.generate(task.settings, task.instance)
        problem = instances.problem_for(task.settings, data)
        fingerprint = instances.fingerprint_of(problem)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a solver's remarks are in its Result
            result = _solve(task, problem, warm_up, tell)
        return record(task, result, problem, fingerprint, data.planted)
    except (Exception, SystemExit) as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:500]
        return record(task, Result(np.empty(0), status="failed", seconds=clock.elapsed(), message=reason))


def main() -> None:
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tasks: queue.Queue[tuple[Task, bool]] = queue.Queue()

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(incoming))
        finally:
            os._exit(0)  # the parent is gone, however it ended

    def tell(message: Any) -> None:
        sys.stdout.flush()
        pickle.dump(message, outgoing)
        outgoing.flush()

    threading.Thread(target=listen, daemon=True).start()
    while True:
        tell(execute(*tasks.get(), tell))

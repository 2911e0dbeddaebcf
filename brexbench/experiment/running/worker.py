"""One run, as it happens in a worker process."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from brexbench.data.dataset import Dataset
from brexbench.experiment.planning import instances
from brexbench.experiment.planning.plan import Task
from brexbench.experiment.storage import provenance
from brexbench.experiment.storage.records import record
from brexbench.model.problem import Problem
from brexbench.search.clock import Clock
from brexbench.search.result import Result
from brexbench.solvers import api, compiling
from brexbench.solvers.plugins import importing
from brexbench.solvers.plugins.calling import UserSolver
from brexbench.solvers.plugins.finding import Plugin

# A worker keeps no larger instance, since it may sit idle with it.
_MOST_KEPT_BYTES = 50e6
_last_drawn: dict[tuple[str, int], Dataset] = {}
_warmed: set[tuple[Any, ...]] = set()
_imports: dict[str, importing.Imports] = {}  # by the solver's file, of which a process runs one


def _drawn(task: Task) -> Dataset:
    """The task's instance. Solvers take turns on each, so a small one is kept, unless a user's code could alter it."""
    name = (task.settings.model_dump_json(), task.instance)
    data = _last_drawn.get(name) or instances.generate(task.settings, task.instance)
    _last_drawn.clear()
    if task.plugin is None and data.A.nbytes <= _MOST_KEPT_BYTES:
        _last_drawn[name] = data
    return data


def _sample(problem: Problem) -> Problem:
    """A few columns of the problem, to compile a solver on."""
    n = min(12, problem.A.shape[1])
    return Problem(
        problem.A[:, :n],
        problem.y,
        problem.loss,
        problem.lambda0,
        problem.lambda2,
        problem.lower[:n],
        problem.upper[:n],
        background=problem.background,
        intercept=problem.intercept,
        standardize=problem.standardize,
        max_nonzeros=problem.max_nonzeros,
        keep=problem.keep[problem.keep < n],
        weights=problem.weights,
    )


def _warm_up(task: Task, solver: UserSolver, problem: Problem) -> None:
    """Call the solver on a few columns, so that whatever it compiles is not timed."""
    kind = (task.plugin, task.label, problem.loss)
    if kind not in _warmed:
        _warmed.add(kind)
        with contextlib.suppress(Exception):  # only the real run decides whether it fails
            solver.solve(_sample(problem), Clock(min(task.time_limit, 1.0)), task.options)


def _solve_plugin(task: Task, plugin: Plugin, problem: Problem, warm_up: bool, tell: Callable[[str], None]) -> Result:
    tell("warming")
    imports = _imports.setdefault(plugin.module, importing.Imports(plugin))
    solver = UserSolver(plugin, task.options)
    imports.update()  # at once, so that an edit during the run does not pass for the code that ran
    if warm_up:
        _warm_up(task, solver, problem)
        imports.update()
    result = api.run(problem, solver.as_solver(), task.options, task.time_limit, lambda: tell("started"))
    tell("scoring")
    return solver.completed(problem, result)


def _solve(task: Task, problem: Problem, warm_up: bool, tell: Callable[[str], None]) -> Result:
    if task.code != provenance.code_digest():
        return api.failure(problem, "the worker has another version of brexbench than the command that planned the run")
    compiling.for_solver(task.solver)
    if task.plugin is not None:
        return _solve_plugin(task, task.plugin, problem, warm_up, tell)
    solver, options = api.prepare(problem, task.solver, task.options)
    return api.run(problem, solver, options, task.time_limit, lambda: tell("started"))


def execute(task: Task, warm_up: bool, tell: Callable[[str], None]) -> dict[str, Any]:
    """The run's record. `tell` hears each stage as it begins."""
    clock = Clock()
    try:
        data = task.data or _drawn(task)
        problem = instances.problem_for(task.settings, data)
        fingerprint = instances.fingerprint_of(problem)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a solver's remarks are in its Result
            result = _solve(task, problem, warm_up, tell)
        run = record(task, result, problem, fingerprint, data.planted)
    except BaseException as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:500]
        failed = Result(np.empty(0), status="failed", seconds=clock.elapsed(), message=reason)
        run = record(task, failed, traceback=importing.own_traceback(error) if task.plugin else "")
    imports = _imports.get(task.plugin.module) if task.plugin else None
    return run | {"imports": imports.update()} if imports else run

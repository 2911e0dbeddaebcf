"""Estimate the time that the remaining runs of a benchmark will take, for the progress bar.

A task is a run that is planned. Tasks that differ only in their instance form a group, and are expected to take the
mean time of the group's finished runs. For a group with none, a rough cost model gives a guess, which is scaled by how
far the model was off for the same solver's other runs. No estimate is shown on the cost model alone.
"""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from brexbench.bench.planning.plan import Task
from brexbench.bench.storage.refutation import Run
from brexbench.core.clock import Clock
from brexbench.core.files import json_safe
from brexbench.core.kernels.jit import Floats


class _CostModel(NamedTuple):
    """The constants from which a run's time is guessed. The reference instances are those of the config ls_k10."""

    # The entries of a reference instance's matrix, and its true nonzeros.
    entries: float = 5e5
    nonzeros: int = 10
    # No run is cheaper than one on this fraction of those entries.
    min_scale: float = 0.05
    # The mean seconds of each heuristic, and of each branch-and-bound solver, on the reference instances.
    heuristics: Mapping[str, float] = {
        "iht": 0.01,
        "fbs": 0.01,
        "irl1": 0.01,
        "graduated": 0.05,
        "swap": 0.15,
        "l0learn": 0.15,
        "abess": 0.8,
    }
    trees: Mapping[str, float] = {"exact": 0.1, "bnb": 0.75, "el0ps": 50.0, "l0bnb": 50.0}
    # The same for as many entries, on the nearly uncorrelated columns of the `wide` instances.
    trees_on_wide: Mapping[str, float] = {"exact": 0.05, "l0bnb": 0.4}
    # The time for a node deep in the tree of `bnb`, on a reference instance.
    seconds_per_node: float = 1.2e-4
    # Each further true nonzero multiplies the time of branch and bound by this factor.
    growth: float = 2.1
    # A loss other than least squares costs as much as this many more nonzeros (measured on lr_k7).
    extra_nonzeros: Mapping[str, int] = {"logistic": 7}
    # With data from a file, this fraction of the columns is assumed to be in the best model.
    nonzero_fraction: float = 1 / 3
    # The overhead of a run: a fixed part, and a part for drawing each entry of its matrix.
    seconds_per_run: float = 0.02
    seconds_per_entry: float = 6e-8


_COST = _CostModel()
# A forecast is renewed at most once in this many seconds for each group of runs, which keeps it cheap.
_SECONDS_PER_GROUP = 1e-4
Group = tuple[str, ...]


def _shape(task: Task) -> tuple[int, int]:
    """Return the shape that sets a run's cost. The blur operator of microscopy costs about as much as 100 rows."""
    rows, columns = task.data.A.shape if task.data else task.settings.shape
    return (100 if task.settings.pixels else rows), columns


def _guess(task: Task) -> float | None:
    """Return the seconds that the cost model predicts, or None for a solver that it does not know."""
    rows, columns = _shape(task)
    settings = task.settings
    scale = max(rows * columns / _COST.entries, _COST.min_scale)
    if task.solver == "swap" and task.options.get("use_time_limit", True) and "restarts" not in task.options:
        return task.time_limit
    if task.solver in _COST.heuristics:
        return min(_COST.heuristics[task.solver] * scale, task.time_limit)
    if task.solver not in _COST.trees:
        return None
    size = _COST.nonzero_fraction * columns if settings.k is None else settings.k
    size = size if settings.max_nonzeros is None else min(settings.max_nonzeros, columns / 2)
    doublings = size - _COST.nonzeros + _COST.extra_nonzeros.get(settings.loss, 0)
    seconds = _COST.trees[task.solver]
    if settings.recipe == "wide":
        seconds = _COST.trees_on_wide.get(task.solver, seconds)
    to_the_end = seconds * scale * _COST.growth ** min(doublings, 100)
    to_the_budget = task.options.get("max_nodes", math.inf) * _COST.seconds_per_node * scale
    return min(to_the_end, to_the_budget, task.time_limit)


def _kind(solver: str, options: dict[str, Any], settings: dict[str, Any]) -> str:
    """Equal for runs that differ only in their instance, seed, time limit and version of the code."""
    return json.dumps(json_safe([solver, options, settings | {"seed": 0}]), sort_keys=True)


def _from_stored(task: Task, run: Run) -> float:
    """Return the task's seconds as judged from a stored run. A run that hit its time limit gives a lower bound."""
    seconds = min(run["seconds"], task.time_limit)
    return max(seconds, _guess(task) or task.time_limit) if run["status"] == "time_limit" else seconds


class Forecast:
    """The time left for the `missing` tasks when `jobs` of them run at once, given the runs `stored` earlier."""

    def __init__(self, missing: list[Task], stored: Iterable[Run], jobs: int) -> None:
        self._jobs = min(jobs, len(missing))
        self._points: dict[int, str] = {}  # the text of each point's settings, which its tasks share, by their id
        groups = [self._group(task) for task in missing]
        self._groups = dict(zip(groups, missing, strict=True))
        self._waiting = Counter(groups)
        self._guesses = {group: _guess(task) for group, task in self._groups.items()}
        self._seconds: dict[Group, list[float]] = defaultdict(list)
        # By solver: the seconds of its runs so far, what had been guessed for them, and their number.
        self._totals: dict[str, Floats] = defaultdict(lambda: np.zeros(3))
        earlier = defaultdict(list)
        for run in stored:
            if run["status"] != "failed":
                earlier[_kind(run["solver"], run["options"], run["settings"])].append(run)
        for group, task in self._groups.items():
            for run in earlier[_kind(task.solver, task.options, task.settings.model_dump())]:
                self._add_timing(group, _from_stored(task, run))
        self._update()

    def _group(self, task: Task) -> Group:
        """The runs of one solver with its options at one point of a sweep."""
        if id(task.settings) not in self._points:
            self._points[id(task.settings)] = task.settings.model_dump_json(exclude={"data"})
        return task.config, task.label, repr(task.swept), self._points[id(task.settings)]

    def _add_timing(self, group: Group, seconds: float) -> None:
        self._seconds[group].append(seconds)
        self._totals[self._groups[group].solver] += (seconds, self._guesses[group] or 0.0, 1)

    def _expected(self, group: Group) -> float | None:
        """The seconds of one run, or None if no run of its solver has been timed and nothing can be guessed."""
        task, guess = self._groups[group], self._guesses[group]
        seconds, guessed, count = self._totals[task.solver]
        if self._seconds[group]:
            solving = fmean(self._seconds[group])
        elif guess is not None:
            solving = guess * (seconds / guessed if guessed else 1.0)
        elif count:
            solving = seconds / count
        else:
            return None
        return min(solving, task.time_limit) + _COST.seconds_per_run + _COST.seconds_per_entry * math.prod(_shape(task))

    def _update(self) -> None:
        """Compute the estimate again. There is none until each solver of the current config has been timed."""
        self._since = Clock()
        self._left: float | None = None
        waiting = {group: count for group, count in self._waiting.items() if count > 0}
        each = {group: seconds for group in waiting if (seconds := self._expected(group)) is not None}
        current_config = [self._groups[group] for group in waiting if group[0] == next(iter(waiting))[0]]
        if len(each) == len(waiting) and all(self._totals[task.solver].any() for task in current_config):
            work = sum(seconds * waiting[group] for group, seconds in each.items())
            self._left = max([work / self._jobs, *each.values()])

    def finish(self, task: Task, run: Run) -> None:
        """Take account of a run that has finished."""
        group = self._group(task)
        self._waiting[group] -= 1
        self._add_timing(group, run["seconds"])
        if self._since.elapsed() >= _SECONDS_PER_GROUP * len(self._groups):
            self._update()

    def remaining(self) -> float | None:
        """Return the seconds left, or None if there is no estimate yet."""
        return None if self._left is None else max(self._left - self._since.elapsed(), 0.0)

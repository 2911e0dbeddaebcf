"""How long the missing runs will take: from runs like them where there are any, and else from the kind of solver."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from statistics import fmean
from typing import Any

from brexbench.experiment.planning.plan import Task
from brexbench.experiment.storage.evidence import Run
from brexbench.files import plain
from brexbench.search.clock import Clock

# Mean seconds on ls_k10, whose matrix has this many entries and whose planted model this many nonzeros.
_ENTRIES = 5e5
_PLANTED = 10
_HEURISTICS = {"iht": 0.01, "fbs": 0.01, "irl1": 0.01, "swap": 0.15, "l0learn": 0.15, "abess": 0.4}
_TREES = {"exact": 0.1, "bnb": 0.75, "el0ps": 50.0, "l0bnb": 50.0}
# The same for each such number of entries, on the nearly uncorrelated columns of the wide recipe.
_TREES_ON_WIDE = {"exact": 0.05, "l0bnb": 0.4}
# Deep in a tree of bnb, at that size.
_SECONDS_PER_NODE = 1.2e-4
# A tree's time about doubles with each further nonzero. By loss, it is that of a few more (from lr_k7).
_GROWTH = 2.1
_EXTRA_NONZEROS = {"logistic": 7}
# With data from a file, this share of the columns is taken to matter.
_SHARE_PLANTED = 1 / 3
# Besides its solver, a run draws and stores its instance; and a command starts its workers.
_SECONDS_PER_RUN = 0.02
_SECONDS_PER_ENTRY = 6e-8
_SECONDS_TO_START = 3.0


def _shape(task: Task) -> tuple[int, int]:
    return task.data.A.shape if task.data else task.settings.shape


def _guess(task: Task) -> float | None:
    """The solver's seconds from its kind alone, or None for a user's."""
    rows, columns = _shape(task)
    settings = task.settings
    scale = rows * columns / _ENTRIES
    if task.solver == "swap" and task.options.get("use_time_limit", True) and "restarts" not in task.options:
        return task.time_limit
    if task.solver in _HEURISTICS:
        return min(_HEURISTICS[task.solver] * scale, task.time_limit)
    if task.solver not in _TREES:
        return None
    size = _SHARE_PLANTED * columns if settings.k is None else settings.k
    size = size if settings.max_nonzeros is None else min(settings.max_nonzeros, columns / 2)
    doublings = size - _PLANTED + _EXTRA_NONZEROS.get(settings.loss, 0)
    seconds = (_TREES | _TREES_ON_WIDE if settings.recipe == "wide" else _TREES)[task.solver]
    to_the_end = seconds * scale * _GROWTH ** min(doublings, 100)
    to_the_budget = task.options.get("max_nodes", math.inf) * _SECONDS_PER_NODE * scale
    return min(to_the_end, to_the_budget, task.time_limit)


def _kind(solver: str, options: dict[str, Any], settings: dict[str, Any]) -> str:
    """Equal for runs that differ only in their instance, seed, time limit and version of the code."""
    return json.dumps(plain([solver, options, settings | {"seed": 0}]), sort_keys=True)


def _from_stored(task: Task, run: Run) -> float:
    """One that its limit cut short says only that the time is no less."""
    seconds = min(run["seconds"], task.time_limit)
    return max(seconds, _guess(task) or task.time_limit) if run["status"] == "time_limit" else seconds


class Forecast:
    def __init__(self, missing: list[Task], stored: Iterable[Run], jobs: int) -> None:
        self._jobs = min(jobs, len(missing))
        self._groups = {self._group(task): task for task in missing}
        self._waiting = Counter(map(self._group, missing))
        self._measured: dict[tuple[Any, ...], list[float]] = defaultdict(list)
        earlier = defaultdict(list)
        for run in stored:
            if run["status"] != "failed":
                earlier[_kind(run["solver"], run["options"], run["settings"])].append(run)
        self._expected: dict[tuple[Any, ...], float | None] = {}
        for group, task in self._groups.items():
            like = earlier[_kind(task.solver, task.options, task.settings.model_dump())]
            self._expected[group] = fmean(_from_stored(task, run) for run in like) if like else _guess(task)
        # The labels of solvers that nothing is known of, which are taken to use their whole time.
        self.unknown = list({task.label: None for group, task in self._groups.items() if self._expected[group] is None})
        self._left = self._total() + _SECONDS_TO_START
        self._since = Clock()

    @staticmethod
    def _group(task: Task) -> tuple[Any, ...]:
        """The runs of one entry at one point of a sweep."""
        return task.config, task.label, task.settings.model_dump_json()

    def _seconds(self, group: tuple[Any, ...]) -> float:
        task = self._groups[group]
        expected = self._expected[group]
        measured = self._measured[group]
        if expected is None:  # the other points of its sweep are a better guide than its limit
            solving = fmean(measured or self._measured[group[:2]] or [task.time_limit])
        else:  # instances differ widely, so what was expected keeps the weight of a run until a few have ended
            solving = fmean(measured if len(measured) >= 3 else [expected, *measured])
        return solving + _SECONDS_PER_RUN + _SECONDS_PER_ENTRY * math.prod(_shape(task))

    def _total(self) -> float:
        each = {group: self._seconds(group) for group in +self._waiting}
        work = sum(seconds * self._waiting[group] for group, seconds in each.items())
        return max([work / self._jobs, *each.values()])

    def finish(self, task: Task, run: Run) -> None:
        group = self._group(task)
        self._waiting[group] -= 1
        for known in (group, group[:2]):
            self._measured[known].append(run["seconds"])
        self._left = self._total()
        self._since = Clock()

    def remaining(self) -> float:
        """Seconds from now."""
        return max(self._left - self._since.elapsed(), 0.0)

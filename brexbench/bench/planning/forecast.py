"""How long the missing runs will take, from the runs that have been timed.

For runs unlike any of those, a guess from the kind of solver says how much longer they are. It never stands alone.
"""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from statistics import fmean
from typing import Any

import numpy as np

from brexbench.bench.planning.plan import Task
from brexbench.bench.storage.refutation import Run
from brexbench.core.clock import Clock
from brexbench.core.files import json_safe
from brexbench.core.kernels.jit import Floats

# Mean seconds on ls_k10, whose matrix has this many entries and whose planted model this many nonzeros.
_ENTRIES = 5e5
_PLANTED = 10
# No run is cheaper than one on this share of those entries.
_LEAST_SCALE = 0.05
_HEURISTICS = {"iht": 0.01, "fbs": 0.01, "irl1": 0.01, "graduated": 0.05, "swap": 0.15, "l0learn": 0.15, "abess": 0.8}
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
# Besides its solver, a run draws and stores its instance.
_SECONDS_PER_RUN = 0.02
_SECONDS_PER_ENTRY = 6e-8
# A forecast is renewed at most once in this many seconds for each group of runs, so that it costs a small share.
_SECONDS_PER_GROUP = 1e-4
Group = tuple[str, ...]


def _shape(task: Task) -> tuple[int, int]:
    """For the cost of a run. A frame's operator costs about as much as a hundred rows."""
    rows, columns = task.data.A.shape if task.data else task.settings.shape
    return (100 if task.settings.pixels else rows), columns


def _guess(task: Task) -> float | None:
    """The solver's seconds from its kind alone, or None for a user's."""
    rows, columns = _shape(task)
    settings = task.settings
    scale = max(rows * columns / _ENTRIES, _LEAST_SCALE)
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
    return json.dumps(json_safe([solver, options, settings | {"seed": 0}]), sort_keys=True)


def _from_stored(task: Task, run: Run) -> float:
    """One that its limit cut short says only that the time is no less."""
    seconds = min(run["seconds"], task.time_limit)
    return max(seconds, _guess(task) or task.time_limit) if run["status"] == "time_limit" else seconds


class Forecast:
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
                self._note(group, _from_stored(task, run))
        self._update()

    def _group(self, task: Task) -> Group:
        """The runs of one solver with its options at one point of a sweep."""
        if id(task.settings) not in self._points:
            self._points[id(task.settings)] = task.settings.model_dump_json(exclude={"data"})
        return task.config, task.label, repr(task.swept), self._points[id(task.settings)]

    def _note(self, group: Group, seconds: float) -> None:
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
        return min(solving, task.time_limit) + _SECONDS_PER_RUN + _SECONDS_PER_ENTRY * math.prod(_shape(task))

    def _update(self) -> None:
        """There is no forecast until each solver of the config in hand has been timed."""
        self._since = Clock()
        self._left: float | None = None
        waiting = +self._waiting
        each = {group: seconds for group in waiting if (seconds := self._expected(group)) is not None}
        in_hand = [self._groups[group] for group in waiting if group[0] == next(iter(waiting))[0]]
        if len(each) == len(waiting) and all(self._totals[task.solver].any() for task in in_hand):
            work = sum(seconds * waiting[group] for group, seconds in each.items())
            self._left = max([work / self._jobs, *each.values()])

    def finish(self, task: Task, run: Run) -> None:
        group = self._group(task)
        self._waiting[group] -= 1
        self._note(group, run["seconds"])
        if self._since.elapsed() >= _SECONDS_PER_GROUP * len(self._groups):
            self._update()

    def remaining(self) -> float | None:
        """Seconds from now."""
        return None if self._left is None else max(self._left - self._since.elapsed(), 0.0)

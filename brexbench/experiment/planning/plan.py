"""The runs that a benchmark calls for. Everything that can be refused is refused here, before any work."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any

from brexbench.data.dataset import Dataset
from brexbench.errors import InputError, suggest
from brexbench.experiment.planning import instances
from brexbench.experiment.planning.config import READING, InstanceSettings, SolverEntry
from brexbench.experiment.planning.loading import Benchmark
from brexbench.experiment.storage import provenance
from brexbench.model.problem import Problem
from brexbench.solvers import api, registry
from brexbench.solvers.plugins import finding

# A worker has these loaded before it imports a user's solver, so its own imports of them would go unnoticed.
_PLUGIN_PACKAGES: tuple[str, ...] = ("scipy", "numba")
# Enough rows for both labels of a classification to occur.
_STAND_IN_ROWS = 40


def _hash(content: list[Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=repr).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Task:
    """One solver on one instance. It carries all that a worker needs."""

    config: str
    label: str
    solver: str
    options: dict[str, Any]
    time_limit: float
    settings: InstanceSettings
    instance: int
    code: str
    plugin: finding.Plugin | None = None
    packages: tuple[str, ...] = ()
    data: Dataset | None = None
    identity: str = ""  # a hash of what is asked, wherever it is computed
    key: str = ""  # the same for two tasks exactly when one's result can stand for the other

    @property
    def keyed_packages(self) -> tuple[str, ...]:
        """The packages whose versions can change the result. NumPy draws the instances."""
        return ("numpy", *self.packages)

    def keyed(self, versions: dict[str, str]) -> "Task":
        """The task as it is computed with these versions of packages."""
        return replace(self, key=_hash([self.identity, [versions.get(name) for name in self.keyed_packages]]))

    @property
    def threads(self) -> int:
        """The cores that the run needs: one, unless its entry has the option `threads`."""
        wanted = self.options.get("threads")
        return max(wanted, 1) if isinstance(wanted, int) else 1


def _stand_in(settings: InstanceSettings, data: Dataset | None) -> Problem:
    """A problem that every solver accepts or refuses just as it would the real ones, but is quick to build."""
    if data is None:
        instances.require_room(settings)
        rows = settings.shape[0] if settings.weights is not None else min(settings.shape[0], _STAND_IN_ROWS)
        data = instances.generate(settings.model_copy(update={"M": rows}), 0)
    return instances.problem_for(settings, data)


def _task(benchmark: Benchmark, entry: SolverEntry, settings: InstanceSettings, problem: Problem) -> Task:
    plugin = None if entry.name in registry.SOLVERS else finding.find(entry.name, benchmark.folder)
    options = dict(entry.options)
    packages = _PLUGIN_PACKAGES
    if plugin is None:
        if entry.name not in registry.SOLVERS:
            known = [*registry.SOLVERS, *finding.installed()]
            raise InputError(f"solvers: unknown solver {entry.name!r}; {suggest(entry.name, known)}")
        if options.get("checkpoint") is not None:
            raise InputError("solvers: a config cannot give a checkpoint, since each run is timed from its start")
        if options.get("proof") is not None:
            raise InputError("solvers: a config cannot give a proof, since each run would replace the last one's file")
        if entry.name == "swap":
            # The config's limit is a cap for all solvers. Only a limit of swap's own is time to search further.
            options.setdefault("use_time_limit", entry.time_limit is not None)
        solver, parsed = api.prepare(problem, entry.name, options)
        options = parsed.model_dump(exclude_defaults=True)
        packages = solver.packages
    limit = entry.time_limit or benchmark.config.time_limit
    code = provenance.code_digest()
    return Task(benchmark.name, entry.shown, entry.name, options, limit, settings, 0, code, plugin, packages)


def _placed(task: Task, instance: int, data: Dataset | None, data_fingerprint: str) -> Task:
    settings = task.settings.model_dump(exclude={"data", *READING})
    solver = task.plugin.digest() if task.plugin else task.solver
    identity = _hash([settings, data_fingerprint, instance, solver, task.options, task.time_limit, task.code])
    placed = replace(task, instance=instance, data=data, identity=identity)
    return placed.keyed(provenance.versions(*task.keyed_packages))


def plan(benchmark: Benchmark) -> list[Task]:
    config = benchmark.config
    tasks = []
    labels = [entry.shown for entry in config.solvers]
    try:
        for label in labels:
            if labels.count(label) > 1 or label == "rank":
                raise InputError(f"solvers: the label {label!r} is already in use; give this entry another `label`")
        data = benchmark.read_data()
        for settings in config.points(""):
            problem = _stand_in(settings, data)
            fingerprint = instances.fingerprint_of(problem) if data else ""
            templates = [_task(benchmark, entry, settings, problem) for entry in config.solvers]
            for index in range(1 if data else config.instances):
                wanted = (task for task in templates if index in benchmark.instances_of.get(task.label, [index]))
                tasks += [_placed(task, index, data, fingerprint) for task in wanted]
    except InputError as error:
        raise InputError(f"{benchmark.name}: {error}") from None
    return tasks

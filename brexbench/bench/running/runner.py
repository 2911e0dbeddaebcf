"""Work out which runs of some benchmarks are not yet stored, compute them, and store each as it finishes.

A config is the YAML file that defines a benchmark, and its store is its folder of finished runs. A task is a planned
run. Its identity is a hash of what is asked, and its key adds the versions of packages. A stored run with the same key
is reused.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from brexbench.bench.planning import instances
from brexbench.bench.planning.loading import Benchmark
from brexbench.bench.planning.plan import Task, plan
from brexbench.bench.running import executors
from brexbench.bench.running.sandbox import Sandbox
from brexbench.bench.storage import manifests, provenance
from brexbench.bench.storage.refutation import Run
from brexbench.bench.storage.store import Experiment, Store, require_writable
from brexbench.core import machine
from brexbench.core.errors import InputError
from brexbench.solvers.plugins import importing

if TYPE_CHECKING:
    from distributed import Client

# Calls a function with its arguments wherever runs are computed, and lists the different answers.
Ask = Callable[..., list[Any]]


def _with_current_imports(stored: list[tuple[Task, Run]], ask: Ask) -> list[tuple[Task, Run]]:
    """Leave out the runs of a user's solver if a module that it imported has been edited since."""
    names = defaultdict(set)
    for task, run in stored:
        if task.plugin and run["imports"]:
            names[task.plugin.folder].update(run["imports"])
    now = {folder: ask(importing.current_digests, folder, found) for folder, found in names.items()}
    return [
        (task, run)
        for task, run in stored
        if not (task.plugin and run["imports"])
        or any(run["imports"].items() <= digests.items() for digests in now[task.plugin.folder])
    ]


class Campaign:
    """Several benchmarks, run into one results directory. Building it validates everything and writes nothing."""

    def __init__(self, benchmarks: list[Benchmark], out: Path, force: bool = False, retry_failed: bool = False) -> None:
        require_writable(out)
        self.benchmarks = {benchmark.name: benchmark for benchmark in benchmarks}
        if any(self.benchmarks[benchmark.name] != benchmark for benchmark in benchmarks):
            raise InputError("two different configs have the same file name, and would share a folder of results")
        self._planned = {name: plan(benchmark) for name, benchmark in self.benchmarks.items()}
        self.stores = {name: Store(out / name) for name in self.benchmarks}
        self._force = force
        self._retry_failed = retry_failed
        self._distinct = {(task.config, task.identity): task for tasks in self._planned.values() for task in tasks}
        self.total = len(self._distinct)
        self.match(executors.ask_locally)
        self._require_callable()

    def match(self, ask: Ask) -> None:
        """Find the runs that are `missing`, for the software of the machines that `ask` reaches."""
        packages = sorted({name for task in self._distinct.values() for name in task.keyed_packages})
        machines = ask(provenance.versions, *packages)
        stored = []
        self._keys = {}
        for place, task in self._distinct.items():
            keys = [task.key_with(versions) for versions in machines]
            self._keys[place] = keys[0]
            for key in keys:
                run = None if self._force else self.stores[task.config].find(key)
                if run and not (self._retry_failed and run["status"] == "failed"):
                    stored.append((task, run))
        done = {(task.config, task.identity): run["key"] for task, run in _with_current_imports(stored, ask)}
        self._keys |= done
        self.missing = [self._keyed(task) for place, task in self._distinct.items() if place not in done]

    def _keyed(self, task: Task) -> Task:
        key = self._keys[task.config, task.identity]
        return task if key == task.key else task._replace(key=key)

    def tasks(self, name: str) -> list[Task]:
        """One config's tasks, each with the key of the run that stands for it."""
        return [self._keyed(task) for task in self._planned[name]]

    def _require_callable(self) -> None:
        """Refuse options that a user's solver does not take. Only importing it tells, so a worker is asked."""
        entries = {(task.config, task.label, *task.swept): task for task in self.missing if task.plugin}
        with closing(Sandbox()) as sandbox:
            for task in entries.values():
                fault = sandbox.mismatch(task)
                if fault:
                    raise InputError(f"{task.config}: {task.solver}: {fault}")

    def default_jobs(self) -> int:
        """Return how many runs this machine has the cores and the memory to compute at once."""
        cores = machine.cores()
        threads = max((task.threads for task in self.missing), default=1)
        points = {id(task.settings): task.settings for task in self.missing}.values()
        each = 1e9 + max(map(instances.memory_needed, points), default=0)
        return int(max(1, min(cores // threads, machine.available_bytes() // each)))

    def complete(self) -> list[str]:
        """The configs that lacked no run when the store was matched."""
        waiting = {task.config for task in self.missing}
        return [name for name in self.benchmarks if name not in waiting]

    def experiment(self, name: str, best: dict[str, Run]) -> Experiment:
        """This campaign's runs of a config, with their bounds checked against the `best` run of each problem."""
        return self.stores[name].experiment(best, manifests.planned(self.benchmarks[name], self.tasks(name)))

    @contextmanager
    def replacing_outputs(self, name: str) -> Iterator[Path]:
        """A folder in which to write a config's new tables and figures. Other commands wait meanwhile."""
        store = self.stores[name]
        with store.lock(), store.replacing_outputs(self.benchmarks[name], self.tasks(name)) as folder:
            yield folder

    def run(
        self,
        jobs: int,
        client: "Client | None",
        on_finish: Callable[[Task, Run], None],
        on_config_end: Callable[[str], None],
    ) -> None:
        """Compute and store the missing runs, on the cluster of `client` if there is one.

        `on_finish` is called after each run, and `on_config_end` after a config's last. Workers go on meanwhile.
        """
        if not self.missing:
            return
        for name, store in self.stores.items():
            store.begin(self.benchmarks[name], self.tasks(name))
        stream = executors.run_on_cluster(self.missing, client) if client else executors.run_locally(self.missing, jobs)
        waiting = Counter(task.config for task in self.missing)
        with closing(stream):
            for task, record in stream:
                self.stores[task.config].add(record)
                self._keys[task.config, task.identity] = record["key"]
                on_finish(task, record)
                waiting[task.config] -= 1
                if not waiting[task.config]:
                    on_config_end(task.config)

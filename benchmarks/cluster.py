"""Estimates for many cores: from measured subtrees, from the cost of handing out a task, and from the gaps left."""

import math
import time
from statistics import median
from unittest import mock

import numpy as np

from benchmarks.common import HARD, installed, instance, show, timed
from brexbench import Problem, solve
from brexbench.bench.report import optima
from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.solvers.branch_and_bound import search
from brexbench.solvers.branch_and_bound.job import Incumbent
from brexbench.solvers.branch_and_bound.nodes import pool
from brexbench.solvers.branch_and_bound.parallel import cluster, team
from brexbench.solvers.branch_and_bound.relax.planner import Planner
from brexbench.solvers.branch_and_bound.worker import Worker
from brexbench.solvers.local_search.fit import fit_point
from brexbench.solvers.search.goal import j0_goal

_DAY, _YEAR = 86_400.0, 365 * 86_400.0


def _subtrees(problem: Problem, count: int, sample: int) -> tuple[float, int, np.ndarray]:
    """The seconds until `count` nodes are open, how many then are, and the seconds that close a sample of them."""
    design = design_of(problem)
    best, goal = fit_point(design, solve(problem).x, Clock()), j0_goal(design.lambda0, design.max_support)
    job = search.new_job(design, goal, best, search.Options(), beyond_paper=True)
    home, away = (
        Worker(job._replace(depth_first=deep), Incumbent(goal, best), Planner(job), Clock()) for deep in (False, True)
    )

    def split() -> None:
        home.start_at_root()
        while home.explorer.pool.heaped < count and not home.work(team.SETTINGS.slice_work):
            pass
        home.store_current_node()

    def close(node: pool.Batch) -> None:
        away.adopt(pool.Frontier(node, math.inf, 0))
        while not away.work(team.SETTINGS.slice_work):
            pass

    splitting = timed(split)[1]
    nodes = pool.taken(home.explorer.pool, 2 * count)
    # They are in the order of their bounds, so every nth one gives a stratified sample that holds the hardest.
    return splitting, len(nodes), np.array([timed(lambda n=n: close(n))[1] for n in nodes[:: len(nodes) // sample]])


def _task_cost(tasks: int) -> float:
    """The CPU seconds that the caller and the scheduler, which share this process, spend on a task: the median."""
    from distributed import LocalCluster

    problem = instance("ls_k25", 0)  # its tree outlasts any number of tasks
    with LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as local:
        marks, collect = [], cluster.Cluster._collect

        def noted(self: cluster.Cluster, future: object) -> None:
            collect(self, future)
            marks.append(time.process_time())

        # Short tasks keep the idle polling out of the figure.
        short = cluster.SETTINGS._replace(task_seconds=0.1)
        with mock.patch.object(cluster.Cluster, "_collect", noted), mock.patch.object(cluster, "SETTINGS", short):
            solve(problem, "exact", None, lambda _: len(marks) > tasks, scheduler=local.scheduler_address)
    return float(np.median(np.diff(marks)))


def _duration(seconds: float) -> str:
    size, name = next(
        unit for unit in ((_YEAR, "years"), (_DAY, "days"), (3600, "hours"), (0, "")) if seconds >= unit[0]
    )
    return f"{float(f'{seconds / size:.2g}'):,g} {name}" if size else f"{seconds / 60:.0f} minutes"


def _cost_of_all(growths: str) -> None:
    rows, table = [], optima.read(optima.TABLE).values()
    for config in HARD:
        own = [row for row in table if row.config == config]
        rows.append({"config": config, "open": sum(row.status != "optimal" for row in own)})
        for growth in map(float, growths.split(",")):
            costs = [row.seconds * growth ** ((row.j0 - row.lower_bound) / row.lambda0) for row in own]
            rows[-1] |= {f"×{growth:g}: median": _duration(median(costs)), f"×{growth:g}: all": _duration(sum(costs))}
    show("Time on one core to certify, if each further λ0 of a gap takes this many times as long", rows)


def run(
    config: str = "ls_k25_ridge",
    index: int = 18,
    nodes: int = 4000,
    sample: int = 400,
    growths: str = "5,7",
    tasks: int = 80,
) -> None:
    if not installed("distributed"):
        return
    splitting, opened, sizes = _subtrees(instance(config, index), nodes, sample)
    whole, task = splitting + opened * sizes.mean(), _task_cost(tasks)
    show(f"Subtrees of {config} {index}", [{
        "open nodes": f"{opened:,}", "after (s)": splitting, "measured": sizes.size, "median (s)": np.median(sizes),
        "mean (s)": sizes.mean(), "largest (s)": sizes.max(), "whole tree (s)": whole,
        "handing out a task (ms)": 1e3 * task,
    }])  # fmt: skip
    rows = []
    for name, work in (("this one", whole), ("a day on one core", _DAY)):
        for cores in (100, 1000):
            fixed = splitting + max(work / cores, sizes.max() * work / whole)
            # Until every core has two nodes, count one core. No more tasks run than the caller can hand out,
            # and the last one ends alone.
            length = cluster.task_seconds(cores)
            ramp, busy = splitting * 2 * cores / opened, min(cores, length / task)
            rows.append({"tree": name, "cores": f"{cores:,}", "speed-up if split once": work / fixed,
                         "with rebalancing": work / (ramp + work / busy + min(length, fixed))})  # fmt: skip
    show("Estimated speed-up", rows)
    _cost_of_all(growths)

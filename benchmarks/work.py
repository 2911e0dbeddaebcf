"""The paper's BnB on k = 25: the nodes that El0ps visits in 30 minutes, our speed, and where each node order ends."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partialmethod
from statistics import mean, median
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.common import HARD, instance, names, numbers, show, timed
from brexbench import files, solve
from brexbench.experiment.planning import budgets
from brexbench.experiment.storage import provenance
from brexbench.report import optima
from brexbench.solvers.peers import el0ps

# Our runs get this share of El0ps's time. They still do many times its work.
_OUR_SHARE = 0.3


def _el0ps_nodes() -> Any:
    """The class that bounds and branches El0ps's nodes."""
    module = el0ps._package()[0].solver.bnb
    (nodes,) = (kind for kind in vars(module).values() if isinstance(kind, type) and "branch" in vars(kind))
    return nodes


@contextmanager
def _el0ps_order(order: str) -> Iterator[None]:
    """El0ps 0.0.4 is best-first. Its own depth-first queue takes the zero child first, so the children are swapped."""
    if order == "best":
        yield
        return
    module = el0ps._package()[0].solver.bnb
    nodes = _el0ps_nodes()
    branch = nodes.branch
    start = module.BnbSolver.__init__
    with (
        mock.patch.object(module.BnbSolver, "__init__", partialmethod(start, queue_strategy="depth")),
        mock.patch.object(nodes, "branch", lambda self: reversed(list(branch(self)))),
    ):
        yield


def _side_by_side(config: str, index: int, order: str, limit: float) -> dict[str, float]:
    """Nodes a second of each, and for best-first the ratio of the times to reach the bound that El0ps ends with."""
    problem = instance(config, index)
    fresh = instance(config, index)
    solve(problem, "el0ps", 0.0)  # compiles
    with _el0ps_order(order):
        peer, spent = timed(lambda: solve(problem, "el0ps", limit))
    if peer.status != "time_limit" or peer.lower_bound is None:
        raise RuntimeError(f"El0ps should use all its time on {config} {index}, and give a bound: {peer}")
    reached: list[float] = []

    def watch(point: Any) -> None:
        if not reached and (point.lower_bound or 0.0) >= peer.lower_bound:
            reached.append(time.process_time() - start)

    start = time.process_time()
    ours, seconds = timed(lambda: solve(fresh, "bnb", _OUR_SHARE * limit, watch, order=order))
    if order == "best" and not reached:
        raise RuntimeError(f"bnb did not reach El0ps's bound on {config} {index}")
    theirs_rate = peer.iterations / spent
    our_rate = ours.iterations / seconds
    by_bound = {"by bound": spent / reached[0]} if order == "best" else {}
    return {"El0ps": theirs_rate, "bnb": our_rate, "by nodes": our_rate / theirs_rate, **by_bound}


def _el0ps_rates(config: str, index: int, order: str, limit: float) -> tuple[float, float]:
    """El0ps's nodes for each second of CPU, in the first and in the second half of `limit` such seconds."""
    problem = instance(config, index)
    solve(problem, "el0ps", 0.0)  # compiles
    nodes = _el0ps_nodes()
    bound = nodes.bound
    stamps = []

    def stamped_bound(self: Any) -> float:
        stamps.append(time.process_time() - start)
        return bound(self)

    start = time.process_time()
    with _el0ps_order(order), mock.patch.object(nodes, "bound", stamped_bound):
        peer = solve(problem, "el0ps", callback=lambda _: time.process_time() - start > limit)
    if peer.status != "stopped" or abs(len(stamps) - peer.iterations) > 2:
        raise RuntimeError(f"El0ps should use all its time on {config} {index}, and bound {len(stamps)} nodes: {peer}")
    early, late = np.histogram(stamps, [0, limit / 2, limit])[0] / (limit / 2)
    return float(early), float(late)


def node_budgets(configs: str = "", orders: str = "", instances: str = "0-3", limit: float = 18.0) -> None:
    """Rewrite the package's table of budgets. The first nodes are the slowest, so the later rate is extrapolated."""
    table: dict[tuple[str, str], dict[str, Any]] = dict(budgets.rows())
    machine = provenance.describe("el0ps")
    for order in names(orders, ("depth", "best")):
        for config in names(configs, HARD):
            early, late = np.transpose([_el0ps_rates(config, index, order, limit) for index in numbers(instances)])
            visited = early * limit / 2 + late * (budgets.PAPER_SECONDS - limit / 2)
            table[config, order] = {
                "config": config,
                "order": order,
                "nodes": int(float(f"{np.median(visited):.2g}")),  # instances differ far more than a third digit
                "first_half_per_second": " ".join(f"{rate:.1f}" for rate in early),
                "second_half_per_second": " ".join(f"{rate:.1f}" for rate in late),
                "command": f"python -m benchmarks budgets orders={order} instances={instances} limit={limit:g}",
                "el0ps": machine["packages"]["el0ps"],
                "cpu": machine["cpu"],
            }
            files.write_csv(budgets.TABLE, pd.DataFrame([table[key] for key in sorted(table)]))
    show("The nodes that El0ps visits in 30 minutes", [table[key] for key in sorted(table)])


def ratio(configs: str = "", instances: str = "0-2", limit: float = 10.0) -> None:
    rows = []
    for config in names(configs, HARD):
        for order in ("best", "depth"):
            runs = pd.DataFrame([_side_by_side(config, index, order, limit) for index in numbers(instances)])
            middle = runs.median()
            rows.append(
                {
                    "config": config,
                    "order": order,
                    "El0ps, nodes/s": middle["El0ps"],
                    "bnb, nodes/s": middle["bnb"],
                    "times faster by nodes: median": middle["by nodes"],
                    "ratio of totals": runs["bnb"].sum() / runs["El0ps"].sum(),
                    "by the time to its bound: median": middle.get("by bound", "n/a"),
                }
            )
    show(f"bnb against {limit:g} s of El0ps in the same order, instances {instances}", rows)


def depth(configs: str = "lr_k25", instances: str = "0-19", limit: float = 10.0, orders: str = "depth") -> None:
    known = optima.read(optima.TABLE)
    rows = []
    for config in names(configs, HARD):
        methods = {f"bnb, {order}-first": ("bnb", {"order": order}) for order in names(orders, ("best", "depth"))}
        for label, (solver, options) in ({"fbs": ("fbs", {})} | methods).items():
            excess = [
                100 * (solve(instance(config, index), solver, limit, **options).j0 / known[config, index].j0 - 1)
                for index in numbers(instances)
            ]
            rows.append(
                {
                    "config": config,
                    "solver": label,
                    "mean (%)": mean(excess),
                    "median (%)": median(excess),
                    "largest (%)": max(excess),
                }
            )
    show(f"Excess over the best known J0 after {limit:g} s, instances {instances}", rows)

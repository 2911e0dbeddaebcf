"""The paper's BnB on k = 25: how much faster our `bnb` is than El0ps in each node order, and where each order ends."""

import csv
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partialmethod
from statistics import mean, median
from typing import Any
from unittest import mock

import pandas as pd

from benchmarks.common import HARD, instance, names, numbers, show, timed
from brexbench import files, solve
from brexbench.experiment.storage import provenance
from brexbench.report import equal_work, optima
from brexbench.solvers.peers import el0ps

# Our runs get this share of El0ps's time. They still do many times its work.
_OUR_SHARE = 0.3


@contextmanager
def _el0ps_order(order: str) -> Iterator[None]:
    """El0ps 0.0.4 is best-first. Its own depth-first queue takes the zero child first, so the children are swapped."""
    if order == "best":
        yield
        return
    module = el0ps._package()[0].solver.bnb
    (nodes,) = (kind for kind in vars(module).values() if isinstance(kind, type) and "branch" in vars(kind))
    branch, start = nodes.branch, module.BnbSolver.__init__
    with (
        mock.patch.object(module.BnbSolver, "__init__", partialmethod(start, queue_strategy="depth")),
        mock.patch.object(nodes, "branch", lambda self: reversed(list(branch(self)))),
    ):
        yield


def _side_by_side(config: str, index: int, order: str, limit: float) -> dict[str, float]:
    """Nodes a second of each, and for best-first the ratio of the times to reach the bound that El0ps ends with."""
    problem, fresh = instance(config, index), instance(config, index)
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
    theirs_rate, our_rate = peer.iterations / spent, ours.iterations / seconds
    by_bound = {"by bound": spent / reached[0]} if order == "best" else {}
    return {"El0ps": theirs_rate, "bnb": our_rate, "by nodes": our_rate / theirs_rate, **by_bound}


def _save(measured: dict[tuple[str, str], float], command: str) -> None:
    with equal_work.TABLE.open(encoding="utf-8", newline="") as stream:
        rows = {(row["config"], row["order"]): row for row in csv.DictReader(stream)}
    for (config, order), ratio in measured.items():
        rows[config, order] = {"config": config, "order": order, "ratio": f"{ratio:.1f}", "command": command,
                               "cpu": provenance.describe()["cpu"]}  # fmt: skip
    files.write_csv(equal_work.TABLE, pd.DataFrame([rows[key] for key in sorted(rows)]))


def ratio(configs: str = "", instances: str = "0-2", limit: float = 10.0, save: int = 0) -> None:
    """`save=1` stores the ratios in the package, where the verdicts "at equal work" read them."""
    rows, measured = [], {}
    for config in names(configs, HARD):
        for order in ("best", "depth"):
            runs = pd.DataFrame([_side_by_side(config, index, order, limit) for index in numbers(instances)])
            middle = runs.median()
            measured[config, order] = used = float(middle.filter(like="by ").min())
            rows.append({
                "config": config, "order": order, "El0ps, nodes/s": middle["El0ps"], "bnb, nodes/s": middle["bnb"],
                "times faster by nodes: median": middle["by nodes"],
                "ratio of totals": runs["bnb"].sum() / runs["El0ps"].sum(),
                "by the time to its bound: median": middle.get("by bound", "n/a"),
                "its 30 minutes (s)": equal_work.PAPER_LIMIT / used,
            })  # fmt: skip
    show(f"bnb against {limit:g} s of El0ps in the same order, instances {instances}", rows)
    if save:
        _save(measured, f"python -m benchmarks work instances={instances} limit={limit:g}")


def depth(configs: str = "lr_k25", instances: str = "0-19", limit: float = 10.0, orders: str = "depth") -> None:
    known, rows = optima.read(optima.TABLE), []
    for config in names(configs, HARD):
        methods = {f"bnb, {order}-first": ("bnb", {"order": order}) for order in names(orders, ("best", "depth"))}
        for label, (solver, options) in ({"fbs": ("fbs", {})} | methods).items():
            excess = [
                100 * (solve(instance(config, index), solver, limit, **options).j0 / known[config, index].j0 - 1)
                for index in numbers(instances)
            ]
            rows.append({"config": config, "solver": label, "mean (%)": mean(excess), "median (%)": median(excess),
                         "largest (%)": max(excess)})  # fmt: skip
    show(f"Excess over the best known J0 after {limit:g} s, instances {instances}", rows)

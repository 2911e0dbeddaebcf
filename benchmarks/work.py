"""The paper's BnB on k = 25: the nodes that El0ps visits in 30 minutes, and our bnb beside it."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import el0ps_2024
from benchmarks.common import HARD, instance, names, numbers, show, speed_ups, timed
from brexbench import solve
from brexbench.bench import comparison
from brexbench.bench.planning import budgets
from brexbench.bench.storage import provenance
from brexbench.core import files

_ORDERS = ("depth", "best")


def _rates(searched: el0ps_2024.Searched, limit: float) -> Any:
    """Nodes for each second of CPU, in the first and in the second half of `limit` such seconds."""
    if searched.finished:
        raise RuntimeError("El0ps should use all its time")
    return np.histogram(searched.stamps, [0, limit / 2, limit])[0] / (limit / 2)


def node_budgets(configs: str = "", orders: str = "", instances: str = "0-3", limit: float = 18.0) -> None:
    """Rewrite the package's table of budgets. The first nodes are the slowest, so the later rate is extrapolated."""
    table: dict[tuple[str, str], dict[str, Any]] = dict(budgets.rows())
    with el0ps_2024.searching() as search:
        for order in names(orders, _ORDERS) if search else ():
            for config in names(configs, HARD):
                searches = [search(instance(config, index), order, limit) for index in numbers(instances)]
                early, late = np.transpose([_rates(searched, limit) for searched in searches])
                visited = early * limit / 2 + late * (budgets.PAPER_SECONDS - limit / 2)
                table[config, order] = {
                    "config": config,
                    "order": order,
                    "nodes": int(float(f"{np.median(visited):.2g}")),  # instances differ far more than a third digit
                    "first_half_per_second": " ".join(f"{rate:.1f}" for rate in early),
                    "second_half_per_second": " ".join(f"{rate:.1f}" for rate in late),
                    "command": f"python -m benchmarks budgets orders={order} instances={instances} limit={limit:g}",
                    "el0ps": el0ps_2024.COMMIT,
                    "cpu": provenance.describe()["cpu"],
                }
                files.write_csv(budgets.TABLE, pd.DataFrame([table[key] for key in sorted(table)]))
    show("The nodes that El0ps visits in 30 minutes", [table[key] for key in sorted(table)])


def _side_by_side(search: el0ps_2024.Search, config: str, index: int, order: str, nodes: int, seed: int) -> Any:
    theirs = search(instance(config, index, seed=seed), order, nodes=nodes)
    problem = instance(config, index, seed=seed)
    ours, seconds = timed(lambda: solve(problem, "bnb", order=order, max_nodes=nodes))
    return theirs.j0, ours.j0, theirs.stamps[-1], seconds


def fairness(configs: str = "", orders: str = "", instances: str = "0-9", nodes: int = 300, seed: int = 1) -> None:
    """Where each ends after the same number of nodes, and how long that takes."""
    rows = []
    with el0ps_2024.searching() as search:
        if search is None:
            return
        for config in names(configs, HARD):
            for order in names(orders, _ORDERS):
                runs = [_side_by_side(search, config, index, order, nodes, seed) for index in numbers(instances)]
                theirs, ours, their_seconds, our_seconds = np.transpose(runs)
                compared = comparison.paired_values(ours, theirs)
                ratios = speed_ups(their_seconds, our_seconds)
                rows.append(
                    {
                        "config": config,
                        "order": order,
                        "El0ps, mean J0": f"{theirs.mean():.1f}",
                        "bnb − El0ps": compared.difference,
                        "wins/ties/losses": compared.counts,
                        "times faster: median": ratios["times faster: median"],
                        "ratio of totals": ratios["ratio of totals"],
                    }
                )
    show(f"bnb against El0ps at {el0ps_2024.COMMIT} after {nodes} nodes, seed {seed}, instances {instances}", rows)

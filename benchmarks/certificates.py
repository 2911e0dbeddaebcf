"""bnb and exact against El0ps and l0bnb."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.common import instance, numbers, show, speed_ups
from brexbench import Problem, Result, solve

_LIMIT, _L0BNB_LIMIT = 1800.0, 3.0


def _side_by_side(
    config: str, indices: Iterable[int], limits: dict[str, float], **changes: Any
) -> dict[str, list[Result]]:
    """The solvers take turns on each instance, so that a drift in the machine's speed meets them all."""
    results: dict[str, list[Result]] = {solver: [] for solver in limits}
    for index in indices:
        for solver, limit in limits.items():
            results[solver].append(solve(instance(config, index, **changes), solver, limit))
        turn = [runs[-1] for runs in results.values()]
        if any(run.status == "failed" or (run.lower_bound or 0) > min(r.j0 for r in turn) * (1 + 1e-6) for run in turn):
            raise RuntimeError(f"the solvers disagree on {config} {index}: {turn}")
    return results


def _row(name: str, solver: str, runs: list[Result]) -> dict[str, Any]:
    gaps = [run.gap for run in runs if run.gap is not None]
    return {
        "instances": name,
        "solver": solver,
        "finished": f"{sum(run.status != 'time_limit' for run in runs)}/{len(runs)}",
        "largest gap": f"{max(gaps):.0e}" if gaps else "no bound",
        "nodes": f"{sum(run.iterations for run in runs):,}",
        "seconds": sum(run.seconds for run in runs),
    }


def _against_el0ps(name: str, results: dict[str, list[Result]]) -> None:
    rows = {solver: _row(name, solver, runs) for solver, runs in results.items()}
    for solver, row in rows.items():
        unfinished = any(run.status == "time_limit" for run in results[solver])
        ratios = speed_ups(*([run.seconds for run in results[name]] for name in ("el0ps", solver)))
        row |= dict.fromkeys(ratios, "n/a") if unfinished else ratios
    show(f"Certifying {name}", list(rows.values()))


def least_squares(instances: str = "0-19") -> None:
    limits = {"el0ps": _LIMIT, "bnb": _LIMIT, "exact": _LIMIT, "l0bnb": _L0BNB_LIMIT}
    _against_el0ps(f"ls_k10 {instances}", _side_by_side("ls_k10", numbers(instances), limits))


def logistic(instances: str = "0,3,4") -> None:
    limits = dict.fromkeys(("el0ps", "bnb", "exact"), _LIMIT)
    _against_el0ps(f"lr_k7 {instances}", _side_by_side("lr_k7", numbers(instances), limits))


def structure() -> None:
    independent = _side_by_side("ls_k10", range(20), {"bnb": _LIMIT, "exact": _LIMIT}, rho=0.0)
    ordered, shuffled = [], []
    for index in range(20):
        ordered.append(solve(problem := instance("ls_k10", index), "exact"))
        A = problem.A[:, np.random.default_rng(index).permutation(problem.A.shape[1])]
        shuffled.append(solve(Problem(A, problem.y, "ls", problem.lambda0, 0, problem.lower, problem.upper), "exact"))
    rows = [_row("ls_k10 with rho = 0", solver, runs) for solver, runs in independent.items()]
    show("Column structure", [*rows, _row("ls_k10", "exact", ordered), _row("ls_k10, shuffled", "exact", shuffled)])

"""bnb and exact against El0ps and l0bnb."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks import el0ps_2024
from benchmarks.common import installed, instance, numbers, show, speed_ups
from brexbench import Problem, Result, solve

_L0BNB_LIMIT = 3.0
_OLD, _OLD_TOLERANCE = f"El0ps at {el0ps_2024.COMMIT}", 2e-4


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


def _as_in_2024(search: el0ps_2024.Search, problem: Problem, optimum: float, limit: float) -> Result:
    """In its faster order. The second gets no more time than the first took."""
    found = search(problem, "depth", limit)
    other = search(problem, "best", found.stamps[-1])
    found = other if other.finished else found
    if found.finished and abs(found.j0 / optimum - 1) > _OLD_TOLERANCE:
        raise RuntimeError(f"El0ps at {el0ps_2024.COMMIT} certifies {found.j0}, and the optimum is {optimum}")
    status = "converged" if found.finished else "time_limit"
    return Result(np.empty(0), found.j0, found.j0 * (1 - found.gap), status, found.stamps[-1], len(found.stamps))


def _against_el0ps(config: str, instances: str, limit: float, others: dict[str, float]) -> None:
    """Ratios are to the faster version of El0ps on each instance. Today's gets no more time than the older one took."""
    if not installed("el0ps"):
        return
    results: dict[str, list[Result]] = defaultdict(list)
    with el0ps_2024.searching() as search:
        for index in numbers(instances):
            turn = {solver: runs[0] for solver, runs in _side_by_side(config, [index], others).items()}
            if search:
                turn[_OLD] = _as_in_2024(search, instance(config, index), turn["exact"].j0, limit)
            allowed = turn[_OLD].seconds if search else limit
            turn["el0ps"] = _side_by_side(config, [index], {"el0ps": allowed, "exact": limit})["el0ps"][0]
            for solver, run in turn.items():
                results[solver].append(run)
    fastest = np.min([[run.seconds for run in results[name]] for name in ("el0ps", _OLD) if name in results], axis=0)
    rows = []
    for solver, runs in results.items():
        ratios = speed_ups(fastest, [run.seconds for run in runs])
        unfinished = any(run.status == "time_limit" for run in runs)
        rows.append(
            _row(f"{config} {instances}", solver, runs) | (dict.fromkeys(ratios, "n/a") if unfinished else ratios)
        )
    show(f"Certifying {config} {instances}", rows)


def least_squares(instances: str = "0-19", limit: float = 1800.0) -> None:
    _against_el0ps("ls_k10", instances, limit, {"bnb": limit, "exact": limit, "l0bnb": min(limit, _L0BNB_LIMIT)})


def logistic(instances: str = "0,3,4", limit: float = 1800.0) -> None:
    _against_el0ps("lr_k7", instances, limit, {"bnb": limit, "exact": limit})


def structure(instances: str = "0-19", limit: float = 1800.0) -> None:
    independent = _side_by_side("ls_k10", numbers(instances), {"bnb": limit, "exact": limit}, rho=0.0)
    ordered, shuffled = [], []
    for index in numbers(instances):
        ordered.append(solve(problem := instance("ls_k10", index), "exact", limit))
        A = problem.A[:, np.random.default_rng(index).permutation(problem.A.shape[1])]
        permuted = Problem(A, problem.y, "ls", problem.lambda0, 0, problem.lower, problem.upper)
        shuffled.append(solve(permuted, "exact", limit))
    rows = [_row("ls_k10 with rho = 0", solver, runs) for solver, runs in independent.items()]
    show("Column structure", [*rows, _row("ls_k10", "exact", ordered), _row("ls_k10, shuffled", "exact", shuffled)])

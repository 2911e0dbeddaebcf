"""The logistic loss written as a user's Loss, against the built-in one."""

import numpy as np
from scipy.special import expit

from benchmarks.common import instance, names, numbers, show, timed
from brexbench import Loss, Problem, solve
from brexbench.core.problem import changed

LOGISTIC = Loss(lambda z, y: np.logaddexp(0, z) - y * z, lambda z, y: expit(z) - y, max_curvature=0.25)
# A user's loss may take this many times as long as ours in fbs and irl1. The aim is 5.
MAX_SLOWDOWN = 20


def _run(problem: Problem, loss: str | Loss, solver: str, repeats: int) -> tuple[float, float]:
    """J0 and the least CPU time of a solve. Each repeat has a new Problem, so that nothing is cached."""
    copies = (changed(problem, loss=loss) for _ in range(repeats))
    runs = [timed(lambda copy=copy: solve(copy, solver)) for copy in copies]
    return runs[0][0].j0, min(seconds for _, seconds in runs)


def speed(solvers: str = "fbs,irl1", instances: str = "0-19", repeats: int = 3) -> None:
    rows = []
    problems = [instance("lr_k7", index) for index in numbers(instances)]
    for solver in names(solvers, ("iht", "fbs", "irl1", "graduated", "swap")):
        runs = [[_run(problem, loss, solver, repeats) for loss in ("logistic", LOGISTIC)] for problem in problems]
        (our_j0, their_j0), (ours, theirs) = np.transpose(runs)
        rows.append({
            "solver": solver, "same J0": f"{np.isclose(their_j0, our_j0, rtol=1e-9, atol=0).sum()}/{len(problems)}",
            "built in (ms)": 1e3 * ours.mean(), "user's (ms)": 1e3 * theirs.mean(),
            "times slower: median": float(np.median(theirs / ours)), "largest": float((theirs / ours).max()),
            "ratio of totals": theirs.sum() / ours.sum(), "limit": MAX_SLOWDOWN,
        })  # fmt: skip
    show(f"The logistic loss as a user's Loss on lr_k7, CPU time on {len(problems)} instances", rows)

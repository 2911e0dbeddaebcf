"""`select`, `exact` and `swap` against enumeration with SciPy, on small tables with every option of a Problem."""

import warnings
from collections import Counter

import numpy as np

from benchmarks.common import show
from brexbench import Problem, select, solve
from tests.oracles.subsets import least_losses, lowest_score, table

# SciPy's fits are accurate to about the first share. A certificate allows the second, with room for that error.
_ACCURACY, _AGREE = 1e-9, 2e-6


def _checks(seed: int, loss: str) -> dict[str, bool]:
    A, y, settings = table(seed, loss)
    least, rows = least_losses(A, y, loss, settings)
    criterion = ("aic", "bic")[seed % 2]
    score = lowest_score(least, rows, loss, criterion)
    j0 = min(least + np.arange(least.size))
    chosen = select(A, y, loss, criterion, **settings)
    proved = chosen.sizes[chosen.sizes.proved]
    problem = Problem(A, y, loss, 1.0, **settings)
    cold = solve(problem, "exact", local_search=False)
    false = (chosen.lower_bound or -np.inf) > score + rows * _ACCURACY or cold.lower_bound > j0 * (1 + _ACCURACY)
    return {
        "select proves the score": chosen.status == "optimal" and abs(chosen.score - score) < 1e-5,
        "exact proves J0, from the empty model": cold.status == "optimal" and abs(cold.j0 / j0 - 1) < _AGREE,
        "swap finds J0": solve(problem).j0 <= j0 * (1 + _AGREE),
        "the proved sizes agree": np.allclose(proved.loss, least[proved["size"]], rtol=_AGREE, atol=0),
        "every bound holds": not false,
    }


def run(count: int = 2000, first: int = 1000) -> None:
    """Half of the problems are least squares, which is the quickest to enumerate."""
    tallies = {loss: Counter[str]() for loss in ("ls", "logistic", "kl", "poisson")}
    for seed in range(first, first + count):
        loss = ("ls", "logistic", "ls", "kl", "ls", "poisson")[seed // 2 % 6]
        with warnings.catch_warnings(action="ignore"):
            checks = _checks(seed, loss)
        tallies[loss].update({"problems": 1} | {name: int(outcome) for name, outcome in checks.items()})
        missed = [name for name, passed in checks.items() if not passed]
        if missed:
            print(f"seed {seed}, {loss}, missed: {'; '.join(missed)}")
    show("Agreement with enumeration", [{"loss": loss, **tally} for loss, tally in tallies.items() if tally])

"""swap against L0Learn (fastsparsegams) and abess. Each peer is scored by the best J0 on its whole path, after a refit
in the box that is not counted in its time."""

import csv
import importlib
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import numpy as np

from benchmarks.common import PAPER, instance, show
from brexbench import Problem, solve
from brexbench.model.design import design_of
from brexbench.search.clock import Clock
from brexbench.search.local.fit import fit_point

warnings.filterwarnings("ignore", "num_gamma set to 1")
_LARGEST = 40
_Path = Callable[[Problem], list[np.ndarray]]


def _l0learn(problem: Problem) -> list[np.ndarray]:
    """CD-PSI, its strongest method, which takes no bounds. Its ridge applies to columns scaled to unit norm."""
    import fastsparsegams

    logistic, ridge = problem.loss == "logistic", problem.lambda2 / 2 / problem.A.shape[0]
    shrinkage = {"penalty": "L0L2", "num_gamma": 1, "gamma_max": ridge, "gamma_min": ridge / 1.01} if ridge else {}
    model = fastsparsegams.fit(
        np.array(problem.A, order="F"), 2 * problem.y - 1 if logistic else problem.y.copy(),
        loss="Logistic" if logistic else "SquaredError", algorithm="CDPSI", max_support_size=_LARGEST, intercept=False,
        scale_down_factor=0.95, num_lambda=200, **shrinkage,
    )  # fmt: skip
    return list(model.coeffs[0].toarray().T)


def _abess(problem: Problem) -> list[np.ndarray]:
    """One fit for each support size, since a fitted path keeps only the model that its own criterion prefers."""
    import abess

    kind = abess.LogisticRegression if problem.loss == "logistic" else abess.LinearRegression
    A, y, ridge = np.array(problem.A), problem.y.copy(), problem.lambda2 / 2 / problem.A.shape[0]
    models = (
        kind(support_size=[size], alpha=[ridge], fit_intercept=False, thread=1) for size in range(1, _LARGEST + 1)
    )
    return [model.fit(A, y).coef_ for model in models]


def _score(peer: _Path, config: str, index: int) -> tuple[float, float]:
    problem, start = instance(config, index), time.perf_counter()
    points = peer(problem)
    seconds = time.perf_counter() - start
    return min(fit_point(design_of(problem), x, Clock()).j0 for x in points), seconds


def _isolated(peer: _Path, config: str, index: int) -> tuple[float, float]:
    """L0Learn can crash its process. Such an instance is left out of its comparison."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool:
        try:
            return pool.submit(_score, peer, config, index).result()
        except (BrokenProcessPool, RuntimeError):
            return np.nan, np.nan


def quality() -> None:
    for peer in ("abess", "fastsparsegams"):
        importlib.import_module(peer)  # before the processes fork, so that no peer is timed importing
    with (Path(__file__).parents[1] / "tests/fixtures/optima.csv").open() as stream:
        known = list(csv.DictReader(stream))
    own, rivals = [], []
    for config in PAPER:
        reference = np.array([float(row["j0"]) for row in known if row["config"] == config])
        results = [solve(instance(config, index)) for index in range(20)]
        j0, seconds = np.array([(result.j0, result.seconds) for result in results]).T
        own.append({"config": config, "best known reached": f"{(j0 <= reference * (1 + 1e-6)).sum()}/20",
                    "improved on": int((j0 < reference * (1 - 1e-6)).sum()), "mean seconds": seconds.mean(),
                    "longest": seconds.max()})  # fmt: skip
        for name, peer in (("L0Learn", _l0learn), ("abess", _abess)):
            theirs, spent = np.array([_isolated(peer, config, index) for index in range(20)]).T
            ran = np.flatnonzero(np.isfinite(theirs))
            equal = [solve(instance(config, int(i)), time_limit=spent[i], restarts=1000).j0 for i in ran]
            rivals.append({"config": config, "peer": name, "ran": f"{ran.size}/20", "its seconds": spent[ran].mean(),
                           "its mean J0": f"{theirs[ran].mean():.2f}", "swap, defaults": f"{j0[ran].mean():.2f}",
                           "swap, equal time": f"{np.mean(equal):.2f}"})  # fmt: skip
    show("swap with its defaults", own)
    show("swap against other heuristics", rivals)

"""Best subsets against R's leaps and OKRidge. Each peer must agree with us on the answer."""

import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.common import data_file, numbers, show, speed_ups, timed
from benchmarks.subsets import half_planted, select
from brexbench import Problem, solve
from brexbench.bench.planning.synthetic import regression

# Prints the CPU seconds of the search alone, and then the least RSS of each size.
_LEAPS = """
given <- commandArgs(TRUE)
table <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), as.integer(given[2]))
loadNamespace("leaps") -> leaps
spent <- system.time(fit <- leaps$regsubsets(table[, -1], table[, 1], nvmax = ncol(table) - 1, really.big = TRUE))
cat(sprintf("%.17g", c(spent[1] + spent[2], fit$ress[-1])))
"""
_R_START, _AGREE = 1.0, 1e-7
# OKRidge's own test: 6,000 rows, 3,000 columns, k = 10, an SNR of 5, and 10·‖x‖² added to the RSS.
_SIZE, _SNR, _RIDGE = 10, 5.0, 10.0


def _has_leaps() -> bool:
    check = ["Rscript", "-e", "library(leaps)"]
    if shutil.which("Rscript") and subprocess.run(check, capture_output=True).returncode == 0:
        return True
    print("\nleaps: skipped. Install R and its package leaps (Debian's r-cran-leaps).")
    return False


def _leaps(A: np.ndarray, y: np.ndarray, limit: float) -> tuple[np.ndarray, float] | None:
    """The least RSS of each size from 1 on, with an intercept, and the seconds. None if it does not finish."""
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([y, A]).T.astype(float).tofile(table := Path(folder, "table"))
        (script := Path(folder, "leaps.R")).write_text(_LEAPS)
        try:
            printed = subprocess.check_output(["Rscript", script, table, str(y.size)], timeout=limit + _R_START)
        except subprocess.TimeoutExpired:
            return None
    seconds, *rss = map(float, printed.split())
    return np.array(rss), max(seconds, 0.001)


def _every_size(A: np.ndarray, y: np.ndarray, rss: np.ndarray, limit: float) -> tuple[int, float]:
    """How many sizes we prove, and the seconds. What is proved must be what leaps found."""
    chosen, seconds = select(A, y, "ls", "bic", limit, prove_sizes=True)
    proved = chosen.sizes[chosen.sizes.proved & (chosen.sizes["size"] > 0)]
    if not np.allclose(2 * proved.loss, rss[proved["size"] - 1], rtol=2e-6, atol=0):
        raise RuntimeError(f"leaps has the RSS {rss}, and we have {2 * proved.loss}")
    return len(proved), seconds


def hitters() -> None:
    if not _has_leaps() or (path := data_file("subsets/hitters.csv")) is None:
        return
    table = pd.get_dummies(pd.read_csv(path).dropna(), drop_first=True, dtype=float)
    A, y = table.drop(columns="Salary").to_numpy(float), table.Salary.to_numpy()
    rss, theirs = _leaps(A, y, 60.0)
    proved, ours = _every_size(A, y, rss, 60.0)
    show("Hitters", [{"sizes proved, with the RSS of leaps": f"{proved}/{rss.size}", "leaps (s)": theirs,
                      "select (s)": ours}])  # fmt: skip


def leaps(
    first: int = 32, last: int = 1000, step: int = 2, rho: float = 0.0, seeds: str = "0", limit: float = 60.0
) -> None:
    """From `first` columns up, until leaps runs out of time. It always proves every size, so we are timed both ways."""
    if not _has_leaps():
        return
    rows = []
    for columns in range(first, last + 1, step):
        times: dict[str, list[float]] = {"leaps": [], "aic": [], "bic": [], "every size": []}
        proved = 0
        for seed in numbers(seeds):
            A, y = half_planted(1000, columns, rho, seed)
            if (found := _leaps(A, y, limit)) is None:
                break
            times["leaps"].append(found[1])
            for criterion, price in (("aic", 2.0), ("bic", np.log(y.size))):
                chosen, seconds = select(A, y, "ls", criterion, limit)
                least = np.min(y.size * np.log(found[0] / y.size) + price * np.arange(1, columns + 1))
                if chosen.status != "optimal" or abs(chosen.score - least) > 1e-5:
                    raise RuntimeError(f"leaps has {least} on {columns} columns, seed {seed}; we have {chosen}")
                times[criterion].append(seconds)
            count, seconds = _every_size(A, y, found[0], limit)
            times["every size"].append(seconds)
            proved += count
        if found is None:
            print(f"\nleaps does not finish {columns} columns in {limit:g} s.")
            break
        for task in ("aic", "bic", "every size"):
            unfinished = task == "every size" and proved < columns * len(times[task])
            rows.append({
                "columns": columns, "we prove": f"{proved} sizes only" if unfinished else task,
                "leaps, median (s)": median(times["leaps"]), "select, median (s)": median(times[task]),
                **speed_ups(times["leaps"], times[task]),
            })  # fmt: skip
    if rows:
        show(f"Against leaps: 1,000 rows, half of the columns planted, ρ = {rho:g}, seeds {seeds}", rows)


def _okridge(A: np.ndarray, y: np.ndarray, limit: float) -> tuple[np.ndarray, float, float, float]:
    """Its model, its gap, and the seconds of its set-up and its search, at the tolerance of its README."""
    # It imports requests only to download its example data.
    absent = {} if find_spec("requests") else {"requests": ModuleType("requests")}
    sys.modules.update(absent)
    try:
        from okridge.tree import BNBTree
    finally:
        for name in absent:
            del sys.modules[name]
    # Its full garbage collection at each node would also walk the objects of numba and pandas.
    with contextlib.redirect_stdout(io.StringIO()), mock.patch("okridge.tree.gc"):
        tree, setting_up = timed(lambda: BNBTree(A, y, lambda2=_RIDGE))
        (_, x, gap, *_), searching = timed(lambda: tree.solve(_SIZE, gap_tol=1e-4, time_limit=limit))
    return x, gap, setting_up, searching


def _ridge_row(shape: tuple[int, int], rho: float, seed: int, limit: float) -> dict[str, Any]:
    data = regression(np.random.default_rng(seed), shape, _SIZE, rho, _SNR, (1.0, 1.0))
    x, gap, setting_up, searching = _okridge(data.A, data.y, limit)
    problem = partial(Problem, y=data.y, lambda2=_RIDGE, max_nonzeros=_SIZE)  # J0 is half of OKRidge's objective
    solve(problem(data.A[:, :20]), "exact")
    ours, seconds = timed(lambda: solve(problem(data.A), "exact", limit))
    theirs = problem(data.A).j0(x)
    if (ours.lower_bound or 0.0) > theirs * (1 + _AGREE):
        raise RuntimeError(f"our bound {ours.lower_bound} is above OKRidge's J0 of {theirs}")
    return {
        "ρ": rho, "seed": seed, "OKRidge's J0": f"{theirs:.4f}", "its gap": f"{max(gap, 0):.0e}",
        "OKRidge (s)": setting_up + searching, "of that, set-up": setting_up, "our J0": f"{ours.j0:.4f}",
        "our gap": f"{ours.gap:.0e}", "exact (s)": seconds,
    }  # fmt: skip


def okridge(M: int = 6000, N: int = 3000, rhos: str = "0.5,0.9", seeds: str = "0", limit: float = 60.0) -> None:
    """Both are timed from A and y, set-up included. We prove a gap of 1e-6, and OKRidge one of 1e-4."""
    if find_spec("okridge") is None:
        print("\nOKRidge: skipped. It pins NumPy 1, so install it with `pip install --no-deps okridge`.")
        return
    rows = [_ridge_row((M, N), float(rho), seed, limit) for rho in rhos.split(",") for seed in numbers(seeds)]
    show(f"Against OKRidge: {M:,} × {N:,}, k = {_SIZE}", rows)
    ratios = speed_ups(*([row[name] for row in rows] for name in ("OKRidge (s)", "exact (s)")))
    show(f"Against OKRidge, in all. A search that leaves a gap was stopped after {limit:g} s", [ratios])

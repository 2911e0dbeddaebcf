"""Problems just beside the usual ones: wider, more crowded, or so large that one step could take seconds."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.common import names, numbers, show, timed
from benchmarks.scale import in_new_process, with_peak_memory
from brexbench import InputError, Problem, solve
from brexbench.solvers import api, compiling

SOLVERS = ("iht", "fbs", "irl1", "graduated", "swap", "bnb", "exact")
# Rows, columns, the share of entries that are stored, and the planted nonzeros.
SHAPES = {
    "wide": (1000, 50_000, 1.0, 300),
    "square": (5000, 5000, 1.0, 500),
    "tall": (200_000, 200, 1.0, 100),
    "sparse": (5000, 200_000, 0.005, 300),
}


def _noisy_signs(loss: str, rows: int, columns: int, seed: int) -> Problem:
    """Seven planted columns in so much noise that a relaxation has hundreds of nonzeros."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((columns, rows)).T
    z = A[:, rng.choice(columns, 7, replace=False)] @ rng.choice([-1, 1], 7)
    if loss == "ls":
        return Problem(A, z + 0.8 * z.std() * rng.standard_normal(rows), "ls", None, 10.0, -1.5, 1.5, alpha=0.02)
    y = rng.random(rows) < 1 / (1 + np.exp(-3 * z / z.std()))
    return Problem(A, y, loss, None, 2.5, -1.5, 1.5, alpha=0.02)


def node_cost(M: int = 500, N: str = "1000,3000,10000,30000", seeds: str = "0-4", nodes: int = 200) -> None:
    """The time includes finding the incumbent. Each ratio is to the fewest columns, on the same seed."""
    rows = []
    for loss in ("logistic", "ls"):
        costs = np.empty((len(numbers(N)), len(numbers(seeds))))
        for k, seed in enumerate(numbers(seeds)):
            for i, columns in enumerate(numbers(N)):
                problem = _noisy_signs(loss, M, columns, seed)
                result, seconds = timed(lambda problem=problem: solve(problem, "exact", max_nodes=nodes))
                costs[i, k] = seconds / max(result.iterations, 1)
        for columns, own in zip(numbers(N), costs, strict=True):
            ratios = own / costs[0]
            row = {"loss": loss, "N": f"{columns:,}", "ms a node": 1e3 * np.median(own)}
            row |= {"times the first: median": np.median(ratios), "most": ratios.max()}
            rows.append(row | {"of totals": own.sum() / costs[0].sum()})
    show(f"The cost of the first {nodes} nodes of exact, on {M} rows", rows)


def _crowded_search(rows: int, columns: int, nodes: int, memory_mb: float) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((columns, rows)).T / rows**0.5
    z = A[:, :: columns // 10].sum(axis=1)
    y = z + z.std() / 5**0.5 * rng.standard_normal(rows)
    problem = Problem(A, y / np.linalg.norm(y), "ls", 0.008, 0.03, -0.45, 0.45)
    compiling.ready("exact")
    (result, seconds), peak = with_peak_memory(
        lambda: timed(lambda: solve(problem, "exact", max_nodes=nodes, memory_mb=memory_mb))
    )
    return {"memory_mb": f"{memory_mb:,}", "gap": f"{result.gap:.1%}", "seconds": seconds, "peak (MB)": peak / 1e6}


def crowded(M: int = 500, N: int = 40_000, nodes: int = 1300, memory_mb: str = "250,500,1000,2000,4000") -> None:
    """By default its working set grows to 10,000 columns, whose H takes 1.2 GB."""
    rows = [in_new_process(_crowded_search, M, N, nodes, each) for each in numbers(memory_mb)]
    show(f"A working set that outgrows its memory: {nodes:,} nodes on {M} × {N:,}", rows)


def large_model(shape: str, loss: str, scale: float = 1.0) -> Problem:
    """At so low a price that hundreds of columns enter."""
    *sizes, density, planted = SHAPES[shape]
    rows, columns = (max(int(scale * size), 20) for size in sizes)
    rng = np.random.default_rng(0)
    if density < 1:
        A = sparse.random_array((rows, columns), density=density, format="csc", rng=rng, data_sampler=rng.normal)
    else:
        A = rng.standard_normal((columns, rows)).T
    z = A[:, : min(planted, columns // 2)].sum(axis=1)
    y = z + 0.1 * (z.std() or 1.0) * rng.standard_normal(rows)
    return Problem(A, y if loss == "ls" else y > 0, loss, None, 1.0, -1.5, 1.5, alpha=2e-4)


def longest_silence(run: Callable[[Callable[[object], bool]], object], seconds: float) -> float:
    """The most CPU time between the start, two calls of the callback, and the end. It asks to stop after `seconds`."""
    heard = [time.process_time()]

    def callback(_: object) -> bool:
        heard.append(time.process_time())
        return heard[-1] > heard[0] + seconds

    run(callback)
    return float(np.diff([*heard, time.process_time()]).max())


def _silence_of(problem: Problem, solver: str, seconds: float) -> float | str:
    try:
        chosen, options = api.prepare(problem, solver, {})
    except InputError:
        return "n/a"
    with api.warmed_up(chosen, problem, options), warnings.catch_warnings(action="ignore"):
        return longest_silence(lambda callback: solve(problem, solver, callback=callback), seconds)


def silence(shapes: str = "", solvers: str = "", seconds: float = 8.0, scale: float = 1.0) -> None:
    """Ctrl-C waits no longer than the callback does."""
    rows = []
    for shape in names(shapes, SHAPES):
        for loss in ("ls", "logistic"):
            row: dict[str, Any] = {"A": "{}, {:,} × {:,}".format(shape, *SHAPES[shape]), "loss": loss}
            for solver in names(solvers, SOLVERS):
                row[solver] = _silence_of(large_model(shape, loss, scale), solver, seconds)
            rows.append(row)
    show(f"The longest wait for a callback in the first {seconds:g} s, in seconds", rows)

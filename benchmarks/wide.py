"""`exact` on problems shaped like those of the peers' papers: the configs wide and ten_of_n, and a million columns."""

from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import baseline
from benchmarks.common import names, numbers, show, speed_ups, timed
from benchmarks.scale import in_new_process, with_peak_memory
from brexbench import Problem, Result, solve
from brexbench.bench.planning import instances, loading
from brexbench.core.result import GAP
from brexbench.solvers import api

# A sparse column has this many entries, of 12 bytes each: 240 MB for a million columns.
_SPARSE_ROWS = 10_000
_ENTRIES_PER_COLUMN = 20
_PLANTED = 10


def _instance(config: str, columns: int, seed: int) -> Problem:
    """A new Problem each time, so that no solver profits from what another has cached in it."""
    settings = loading.load(config).config.points(config)[0].model_copy(update={"N": columns, "seed": seed})
    return instances.problem_for(settings, instances.generate(settings, 0))


def _cpu_timed(problem: Problem, solver: str, limit: float, options: dict[str, Any]) -> tuple[Result, float]:
    chosen, settings = api.prepare(problem, solver, options)
    with api.warmed_up(chosen, problem, settings):
        return timed(lambda: solve(problem, solver, limit, **options))


def against_l0bnb(N: str = "1000,10000,100000", seeds: str = "0-2", limit: float = 600.0, repeats: int = 1) -> None:
    """Each solver has the options that the config gives it, and its median time over the repeats.

    A run that the limit ends counts with that time.
    """
    options = {entry.name: dict(entry.options) for entry in loading.load("wide").config.solvers}
    rows = []
    for columns in numbers(N):
        runs: dict[str, list[Result]] = {"exact": [], "l0bnb": []}
        seconds: dict[str, list[float]] = {"exact": [], "l0bnb": []}
        for seed in numbers(seeds):
            turns: dict[str, list[tuple[Result, float]]] = {solver: [] for solver in runs}
            for solver in [*runs] * repeats:
                turns[solver].append(_cpu_timed(_instance("wide", columns, seed), solver, limit, options[solver]))
            for solver, own in turns.items():
                runs[solver].append(own[0][0])
                seconds[solver].append(float(np.median([spent for _, spent in own])))
            ours = runs["exact"][-1]
            theirs = runs["l0bnb"][-1]
            if ours.status != "optimal" or not ours.lower_bound <= theirs.j0 * (1 + GAP):
                raise RuntimeError(f"N = {columns}, seed {seed}: exact has {ours}, and l0bnb {theirs}")
        optimal = [peer.j0 <= own.j0 * (1 + GAP) for own, peer in zip(runs["exact"], runs["l0bnb"], strict=True)]
        row = {
            "N": f"{columns:,}",
            "l0bnb finished": f"{sum(run.status == 'converged' for run in runs['l0bnb'])}/{len(optimal)}",
            "it has the optimum": f"{sum(optimal)}/{len(optimal)}",
            "its median (s)": float(np.median(seconds["l0bnb"])),
            "ours (s)": float(np.median(seconds["exact"])),
        }
        rows.append(row | speed_ups(seconds["l0bnb"], seconds["exact"]))
    show(f"exact against l0bnb on wide, seeds {seeds}", rows)


def _outcome(run: baseline.Timed) -> str:
    return "certified" if run.optimal else f"gap {1 - run.lower_bound / run.j0:.2%}"


def ten_of_n(N: str = "500,1000,2000,4000", seeds: str = "0", limit: float = 300.0) -> None:
    if (source := baseline.folder()) is None:
        print(f"\nTen of N: skipped. {baseline.how()}")
        return
    rows = []
    with baseline.workers(1, source) as theirs, baseline.workers(1, None) as ours:
        for columns in numbers(N):
            for seed in numbers(seeds):
                p = _instance("ten_of_n", columns, seed)
                arguments = (p.A, p.y, p.loss, p.lambda0, p.lambda2, p.lower, p.upper)
                old, new = (
                    pool.submit(baseline.timed_solve, arguments, "exact", limit, max_nonzeros=p.max_nonzeros).result()
                    for pool in (theirs, ours)
                )
                if max(old.lower_bound, new.lower_bound) > min(old.j0, new.j0) * (1 + GAP):
                    raise RuntimeError(f"N = {columns}, seed {seed}: the last release has {old}, and this one {new}")
                ratio = f"{'' if old.optimal else 'over '}{old.seconds / new.seconds:.3g}"
                row = {"N": f"{columns:,}", "seed": seed, "J0": f"{new.j0:.6f}"}
                for name, run in (("release", old), ("now", new)):
                    row |= {name: _outcome(run), f"{name}: nodes": f"{run.nodes:,}", f"{name} (s)": run.seconds}
                rows.append(row | {"times faster": ratio if new.optimal else "n/a"})
    show(f"exact against the last release on ten of N, within {limit:g} s", rows)


def _sparse_data(columns: int, seed: int) -> tuple[sparse.csc_array, np.ndarray]:
    """Columns of length 1, with an entry in each of 20 bands of rows. y is the sum of ten, and noise, of length 1."""
    rng = np.random.default_rng([seed, columns])
    band = _SPARSE_ROWS // _ENTRIES_PER_COLUMN
    rows = rng.integers(band, size=(columns, _ENTRIES_PER_COLUMN), dtype=np.int32)
    rows += np.arange(0, _SPARSE_ROWS, band, dtype=np.int32)
    values = rng.standard_normal(rows.shape)
    values /= np.sqrt(np.einsum("ij,ij->i", values, values))[:, None]
    starts = np.arange(0, rows.size + 1, _ENTRIES_PER_COLUMN, dtype=np.int32)
    A = sparse.csc_array((values.ravel(), rows.ravel(), starts), shape=(_SPARSE_ROWS, columns))
    signal = A[:, np.rint(np.linspace(0, columns - 1, _PLANTED)).astype(int)].sum(axis=1)
    y = signal + np.sqrt(signal.var() / 5) * rng.standard_normal(_SPARSE_ROWS)  # the signal-to-noise ratio of wide
    return A, y / np.linalg.norm(y)


def _certified(kind: str, columns: int, seed: int, limit: float) -> dict[str, Any]:
    """The peak counts the matrix as it is drawn, and any copy that the Problem makes of it."""

    def work() -> dict[str, Any]:
        if kind == "dense":
            problem = _instance("wide", columns, seed)
            size = problem.A.nbytes
        else:
            A, y = _sparse_data(columns, seed)
            size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
            settings = loading.load("wide").config.points("wide")[0]
            problem = Problem(A, y, "ls", settings.lambda0, settings.lambda2, -0.5, 0.5)
        result, seconds = _cpu_timed(problem, "exact", limit, {})
        return {
            "A": f"{kind}, {problem.y.size:,} × {columns:,}",
            "A (MB)": size / 1e6,
            "status": result.status,
            "J0": f"{result.j0:.6f}",
            "nonzeros": result.support.size,
            "nodes": f"{result.iterations:,}",
            "seconds": seconds,
        }

    row, peak = with_peak_memory(work)
    return row | {"peak memory / A": peak / 1e6 / row["A (MB)"]}


def million(N: int = 1_000_000, kinds: str = "sparse,dense", seed: int = 0, limit: float = 1800.0) -> None:
    """The dense matrix takes 8,000 bytes a column."""
    rows = [in_new_process(_certified, kind, N, seed, limit) for kind in names(kinds, ("sparse", "dense"))]
    show("Certifying very wide problems, each in a process of its own", rows)

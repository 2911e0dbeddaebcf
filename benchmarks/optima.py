"""Improve the table of the best J0 and the best bound for the paper's 100 instances, and the page that shows it."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from filelock import FileLock

from benchmarks.common import PAPER, instance, names, numbers, show, timed
from brexbench import Problem, Result, solve, verify
from brexbench.bench.report import optima
from brexbench.bench.report.optima import Row
from brexbench.core import files
from brexbench.core.clock import Clock
from brexbench.core.design import design_of
from brexbench.core.result import GAP
from brexbench.solvers.local_search.fit import fit_point

# Two fits of one support differ by less than this share of J0.
_SAME = 1e-9


def merged(old: Row | None, new: Row, resumed: bool) -> Row:
    """The lower J0 and the higher bound, each with its commands. A `resumed` tree adds to the one before it."""
    if old is not None:
        if max(old.lower_bound, new.lower_bound) > min(old.j0, new.j0) * (1 + _SAME):
            raise RuntimeError(f"a bound lies above a J0 that was reached: {old} against {new}")
        new = new._replace(verified_by=new.verified_by or old.verified_by)
        if old.j0 <= new.j0 * (1 + _SAME):
            new = new._replace(j0=old.j0, support=old.support, found_by=old.found_by)
        if resumed and new.nodes >= old.nodes:
            bound, commands = max(old.lower_bound, new.lower_bound), f"{old.bounded_by}; {new.bounded_by}"
            new = new._replace(lower_bound=bound, bounded_by=commands, seconds=round(old.seconds + new.seconds, 2))
        elif old.lower_bound >= new.lower_bound:
            kept = {name: getattr(old, name) for name in ("lower_bound", "bounded_by", "seconds", "nodes")}
            new = new._replace(**kept)
    return new._replace(status="optimal" if new.j0 - new.lower_bound <= GAP * new.j0 else "open")


def _start(problem: Problem, known: Row | None, search: float) -> np.ndarray:
    found = solve(problem, "swap", search or None).x
    if known is None:
        return found
    x = np.zeros(found.size)
    x[list(map(int, known.support.split()))] = 1e-3
    return min(found, fit_point(design_of(problem), x, Clock()).point(x.size), key=problem.j0)


def _row(config: str, index: int, lambda0: float, result: Result, settings: str) -> Row:
    if result.status == "failed":
        raise RuntimeError(f"exact failed on {config} {index}: {result.message}")
    command = f"python -m benchmarks optima configs={config} instances={index} {settings}"
    support = " ".join(map(str, result.support))
    seconds = round(result.seconds, 2)
    return Row(
        config,
        index,
        lambda0,
        result.j0,
        result.lower_bound or 0.0,
        "",
        support,
        command,
        command,
        seconds,
        result.iterations,
    )


def _text(row: Row) -> dict[str, object]:
    def settings(commands: str) -> str:
        return "; ".join(command.partition(f"instances={row.instance} ")[2] for command in commands.split("; "))

    gap = row.j0 - row.lower_bound
    proved = "certified, verified" if row.verified_by else "certified"
    return {
        "instance": row.instance,
        "best J0": f"{row.j0:.6f}",
        "bound": f"{np.floor(1e6 * row.lower_bound) / 1e6:.6f}",
        "gap": proved if row.status == "optimal" else f"{100 * gap / row.j0:.2f}%, {gap / row.lambda0:.1f} λ0",
        "seconds": f"{row.seconds:,.1f}",
        "nodes": f"{row.nodes:,}",
        "J0 from": settings(row.found_by),
        "bound from": settings(row.bounded_by),
    }


def _record(new: Row, resumed: bool, folder: Path) -> Row:
    """Several commands may run side by side, each on its own instances."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):
        table = optima.read(optima.TABLE)
        key = (new.config, new.instance)
        table[key] = merged(table.get(key), new, resumed)
        rows = sorted(table.values(), key=lambda row: (PAPER.index(row.config), row.instance))
        files.write_csv(optima.TABLE, pd.DataFrame(rows))
    return table[key]


def run(
    configs: str = "",
    instances: str = "0-19",
    limit: float = 3.0,
    threads: int = 1,
    search: float = 0.0,
    checkpoints: str = "build/checkpoints",
) -> None:
    """`search=0` gives `swap` its default restarts. Instances that the table certifies are skipped."""
    folder = Path(checkpoints)
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    settings = f"limit={limit:g} threads={threads}" + (f" search={search:g}" if search else "")
    for config in names(configs, PAPER):
        for index in numbers(instances):
            known = optima.read(optima.TABLE).get((config, index))
            if known is None or known.status != "optimal":
                problem = instance(config, index)
                tree = folder / f"{config}-{index}.npz"
                resumed = tree.exists()
                start = _start(problem, known, search)
                result = solve(problem, "exact", limit, start=start, threads=threads, checkpoint=tree)
                known = _record(_row(config, index, problem.lambda0, result, settings), resumed, folder)
                print(f"{config} {index}: {_text(known)['gap']}", flush=True)
            rows.append({"config": config, **_text(known)})
    show("Best J0 and best bound", rows)


def verified(configs: str = "ls_k10,lr_k7", instances: str = "0-19", limit: float = 3600.0) -> None:
    """Write a proof of each instance on one thread, check it against the instance, and mark the row. In CPU seconds."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "best.proof")
        for config in names(configs, PAPER):
            for index in numbers(instances):
                problem = instance(config, index)
                result, searching = timed(partial(solve, problem, "exact", limit, proof=proof))
                checked, checking = timed(partial(verify, proof, problem))
                if checked.status == "optimal":
                    command = f"python -m benchmarks verified configs={config} instances={index}"
                    known = optima.read(optima.TABLE)[config, index]
                    if abs(checked.j0 - known.j0) > GAP * known.j0:
                        raise RuntimeError(f"{config} {index}: the proof is of J0 = {checked.j0}, not {known.j0}")
                    _record(known._replace(verified_by=command), False, Path("build/checkpoints"))
                rows.append(
                    {
                        "config": config,
                        "instance": index,
                        "checked": checked.status,
                        "nodes": f"{result.iterations:,}",
                        "search with a proof (s)": searching,
                        "check (s)": checking,
                        "file (MB)": proof.stat().st_size / 1e6,
                    }
                )
    show("Verified optima", rows)

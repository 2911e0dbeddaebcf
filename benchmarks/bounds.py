"""False bounds and false certificates on small awkward problems, against enumeration in extended precision."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import baseline
from benchmarks.common import show
from tests.oracles import awkward
from tests.oracles.judging import GAP, Outcome, judge

_SEEDS_PER_TASK, _SEEDS_SHOWN = 100, 20


def outcomes(seeds: Iterable[int], processes: int = 1, source: Path | None = None) -> list[Outcome]:
    """Judge this version, or the one in the folder `source`."""
    with baseline.workers(processes, source) as pool:
        return list(pool.map(judge, seeds, chunksize=_SEEDS_PER_TASK))


_FAULTS = {
    "false bounds": lambda outcome: outcome.false_bound,
    "of them, by over 1e-6": lambda outcome: outcome.bound_excess > GAP,
    "of them, by a point that fits A's rounding": lambda outcome: outcome.false_bound and outcome.fits_rounding,
    "false optimal": lambda outcome: outcome.false_optimal,
    "J0 off by over 1e-6": lambda outcome: outcome.j0_error > GAP,
    "failed": lambda outcome: outcome.status == "failed",
    "out of time": lambda outcome: outcome.status == "time_limit",
    "enumeration beaten": lambda outcome: outcome.enumeration_excess > 1e-9,
}


def _row(name: str, group: list[Outcome]) -> dict[str, Any]:
    return {
        "family": name,
        "problems": f"{len(group):,}",
        "refused": sum(outcome.status == "refused" for outcome in group),
        "certified (%)": f"{100 * np.mean([outcome.certified for outcome in group]):.1f}",
        **{fault: sum(map(shows, group)) for fault, shows in _FAULTS.items()},
    }


def _list(title: str, seeds: list[int]) -> None:
    if seeds:
        print(f"\n{title}: seeds {', '.join(map(str, seeds[:_SEEDS_SHOWN]))}{', …' * (len(seeds) > _SEEDS_SHOWN)}")


def _tabulate(title: str, judged: list[Outcome]) -> None:
    groups = {name: [outcome for outcome in judged if outcome.family == name] for name in awkward.FAMILIES}
    show(title, [_row(name, group) for name, group in (groups | {"all": judged}).items() if group])
    for fault, shows in _FAULTS.items():
        _list(fault, [outcome.seed for outcome in judged if shows(outcome)])


def run(count: int = 100_000, first: int = 0, processes: int = 1, save: str = "") -> None:
    """With BREXBENCH_BASELINE set, that version is judged too. `save` names a CSV file for every outcome."""
    seeds = range(first, first + count)
    versions = {"this version": outcomes(seeds, processes)}
    _tabulate(f"Awkward problems, seeds {first:,} to {seeds[-1]:,}", versions["this version"])
    if source := baseline.folder():
        versions["baseline"] = outcomes(seeds, processes, source)
        _tabulate("The same problems, solved by the baseline", versions["baseline"])
        lost = [new for new, old in zip(*versions.values(), strict=True) if old.certified and not new.certified]
        rows = [{"family": name, "problems": sum(new.family == name for new in lost)} for name in awkward.FAMILIES]
        show("Rightly certified by the baseline, and not by this version", rows)
        for name in awkward.FAMILIES:
            _list(name, [new.seed for new in lost if new.family == name])
    if save:
        rows = [
            {"version": version, **outcome._asdict(), "certified": outcome.certified}
            for version, judged in versions.items()
            for outcome in judged
        ]
        pd.DataFrame(rows).to_csv(save, index=False)

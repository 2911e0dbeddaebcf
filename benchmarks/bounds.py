"""False bounds and false certificates on small awkward problems, against enumeration in extended precision."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import awkward, baseline, enumeration
from benchmarks.common import show
from brexbench import InputError, Problem, solve

# A problem of 7 columns has at most 255 nodes, so only a search that is stuck meets this limit.
_SECONDS = 1.0
_GAP = 1e-6
_SEEDS_PER_TASK, _SEEDS_SHOWN = 100, 20


class Outcome(NamedTuple):
    """How a solve went. The excesses are relative to the lowest J0 known, and every J0 is in extended precision."""

    seed: int
    family: str
    loss: str
    status: str
    bound_excess: float = -np.inf
    j0_excess: float = 0.0
    j0_error: float = 0.0
    enumeration_excess: float = 0.0
    fits_rounding: bool = False

    @property
    def false_bound(self) -> bool:
        return self.bound_excess > enumeration.ACCURACY

    @property
    def false_optimal(self) -> bool:
        return self.status == "optimal" and self.j0_excess > _GAP / (1 - _GAP) + enumeration.ACCURACY

    @property
    def certified(self) -> bool:
        return self.status == "optimal" and not self.false_optimal


def method(seed: int, problem: Problem) -> tuple[str, dict[str, Any]]:
    """A solver and its options. Two in three start from a poor incumbent, as an optimal one hides false prunings."""
    has_envelope = problem.lambda2 > 0 or np.isfinite([problem.lower, problem.upper]).all()
    if seed % 3 == 2 and has_envelope:
        return "bnb", {}
    return "exact", {"local_search": seed % 3 == 0}


def judge(seed: int) -> Outcome:
    problem = awkward.problem(seed)
    solver, options = method(seed, problem)
    outcome = Outcome(seed, awkward.family(seed), problem.loss, "refused")
    try:
        with warnings.catch_warnings(action="ignore"):
            result = solve(problem, solver, _SECONDS, **options)
    except InputError:
        return outcome
    except Exception as error:
        error.add_note(f"at seed {seed}")
        raise
    if result.status == "failed":
        return outcome._replace(status="failed")
    enumerated, found = enumeration.optimum(problem), enumeration.j0(problem, result.x, result.intercept)
    best = min(enumerated.j0, found)
    unit = best or problem.lambda0
    return outcome._replace(
        status=result.status,
        bound_excess=((result.lower_bound or 0.0) - best) / unit,
        j0_excess=(found - best) / unit,
        j0_error=abs(result.j0 - found) / (found or unit),
        enumeration_excess=(enumerated.j0 - best) / unit,
        fits_rounding=enumerated.fits_rounding,
    )


def outcomes(seeds: Iterable[int], processes: int = 1, source: Path | None = None) -> list[Outcome]:
    """Judge this version, or the one in the folder `source`."""
    with baseline.workers(processes, source) as pool:
        return list(pool.map(judge, seeds, chunksize=_SEEDS_PER_TASK))


_FAULTS = {
    "false bounds": lambda outcome: outcome.false_bound,
    "of them, by over 1e-6": lambda outcome: outcome.bound_excess > _GAP,
    "of them, by a point that fits A's rounding": lambda outcome: outcome.false_bound and outcome.fits_rounding,
    "false optimal": lambda outcome: outcome.false_optimal,
    "J0 off by over 1e-6": lambda outcome: outcome.j0_error > _GAP,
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

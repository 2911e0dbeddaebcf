"""Match runs with those of a baseline by the identity of their problem, and say what has changed."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, NamedTuple

from brexbench.bench import comparison
from brexbench.bench.regression.baseline import Row
from brexbench.bench.report import columns
from brexbench.bench.storage.refutation import REFUTED
from brexbench.core.result import GAP

Key = tuple[tuple[str, Any], ...]
# Two values of λ0 or F(0) this close are the same one, as another machine computes it or a spreadsheet saves it.
_SAME_PROBLEM = 1e-6
# A solver's total time below this many seconds says more about the machine's scheduler than about the solver.
_MEASURABLE_SECONDS = 0.1


class Limits(NamedTuple):
    """What the check allows: a relative rise in J0, and a factor on each solver's total time."""

    tolerance: float = GAP
    max_slowdown: float | None = None


class Change(NamedTuple):
    subject: str
    what: str
    is_regression: bool = False


@dataclass
class Findings:
    """The outcome of a check.

    Attributes:
        pairs: each run of the baseline that was made again, with its new run.
        unchecked: the new runs that the baseline lacks.
    """

    pairs: list[tuple[Row, Row]] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    unchecked: list[Row] = field(default_factory=list)

    @property
    def regressions(self) -> int:
        return sum(change.is_regression for change in self.changes)


def _identifying_columns(baseline: list[Row], runs: list[Row]) -> list[str]:
    """Those that both have. A run on a data file is known by that file, since its number shifts as files are added."""
    shared = [name for name in runs[0] if any(name in row for row in baseline)]
    has_files = "file" in shared and runs[0]["file"] is not None
    before_metrics = takewhile(lambda name: name != "problem_id", runs[0])
    axes = [name for name in before_metrics if name in shared and name not in columns.FIXED]
    seeds = [name for name in ("seed",) if name in shared]
    return ["config", "solver", "file" if has_files else "instance", *seeds, "repeat", *axes]


def _key(row: Row, names: list[str]) -> Key:
    cells = row | {"repeat": row.get("repeat") or None}  # A file without that column has only first repeats.
    return tuple((name, cells.get(name)) for name in names)


def _keyed(rows: Iterable[Row], names: list[str]) -> dict[Key, list[Row]]:
    found = defaultdict(list)
    for row in rows:
        found[_key(row, names)].append(row)
    return found


def _spelt(cell: float | str) -> str:
    return f"{cell:.12g}" if isinstance(cell, float) else cell


def _described(key: Key) -> str:
    parts = {name: _spelt(value) for name, value in key if value is not None}
    data = parts.pop("file") if "file" in parts else f"instance {parts.pop('instance', '?')}"
    head = f"{parts.pop('config')}: {parts.pop('solver', '')} on {data}"
    return ", ".join([head, *(f"{name} {value}" for name, value in parts.items())])


def _is_same_problem(before: Row, now: Row) -> bool:
    """As far as both rows say. F(0) and λ0 follow from y, so they also show whether a recipe drew the same data."""
    ids = before.get("problem_id"), now.get("problem_id")
    if None not in ids and ids[0] != ids[1]:
        return False
    for name in ("empty_j0", "lambda0") if None in ids else ("empty_j0",):
        first, second = before.get(name), now.get(name)
        if first is not None and second is not None and not math.isclose(first, second, rel_tol=_SAME_PROBLEM):
            return False
    return True


def _options(row: Row) -> Key:
    """The values of the solver's swept and tuned options."""
    return tuple((name, value) for name, value in row.items() if columns.holds_option(name) and value is not None)


def _changes(run: str, before: Row, now: Row, relative_tolerance: float) -> Iterator[Change]:
    if "failed" in (before["status"], now["status"]):
        if now["status"] == "failed":
            yield Change(run, "lost: it fails" if before["status"] != "failed" else "it still fails", True)
        else:
            yield Change(run, "no longer fails")
        return
    scale = now.get("empty_j0") or before.get("empty_j0") or 0.0
    allowed = comparison.tolerance(before["j0"], scale, relative_tolerance)
    if abs(now["j0"] - before["j0"]) > allowed:
        is_worse = now["j0"] > before["j0"]
        share = f" ({100 * (now['j0'] / before['j0'] - 1):+.3g}%)" if before["j0"] else ""
        yield Change(
            run, f"J0 is {'worse' if is_worse else 'better'}: {before['j0']:.9g} to {now['j0']:.9g}{share}", is_worse
        )
    if now["status"] == REFUTED:
        yield Change(run, "claims a lower bound that is false", True)
    if before["status"] == "optimal" and now["status"] != "optimal":
        yield Change(run, f"lost its certificate: its status is {now['status']}", True)
    elif now["status"] == "optimal" and before["status"] != "optimal":
        yield Change(run, "is now certified")
    old_bound, new_bound = before.get("lower_bound"), now.get("lower_bound")
    if old_bound is not None and now["status"] != "optimal":
        if new_bound is None:
            yield Change(run, f"its lower bound is weaker: {old_bound:.9g} to none")
        elif new_bound < old_bound - allowed:
            yield Change(run, f"its lower bound is weaker: {old_bound:.9g} to {new_bound:.9g}")
    counts = before.get("iterations"), now.get("iterations")
    if None not in counts and counts[0] != counts[1]:
        yield Change(run, f"its iterations changed: {counts[0]:,.0f} to {counts[1]:,.0f}")


def _slowdowns(pairs: list[tuple[Row, Row]], factor: float) -> Iterator[Change]:
    """Compare each solver's total time on the runs that finished both times, and that at each value of its options."""
    finished = defaultdict(list)
    for before, now in pairs:
        if "failed" not in (before["status"], now["status"]):
            variant = ", ".join(f"{name} {_spelt(value)}" for name, value in _options(now))
            for solver in dict.fromkeys([now["solver"], f"{now['solver']} ({variant})" if variant else now["solver"]]):
                finished[solver].append((before["seconds"], now["seconds"]))
    for solver, times in finished.items():
        old, new = map(math.fsum, zip(*times, strict=True))
        if new > factor * old and new >= _MEASURABLE_SECONDS:
            what = f"slower: its total time rose from {old:.3g} s to {new:.3g} s, which is more than {factor:g} times"
            yield Change(solver, what, True)


def _by_config(rows: Iterable[Row]) -> dict[str, list[Row]]:
    found = defaultdict(list)
    for row in rows:
        found[row["config"]].append(row)
    return found


def shares_a_run(baseline: list[Row], planned: list[Row]) -> bool:
    """Whether any run that is planned has a row in the baseline. A planned run has only its identifying cells."""
    stored = _by_config(baseline)
    for config, runs in _by_config(planned).items():
        names = _identifying_columns(stored[config], runs)
        if _keyed(stored[config], names).keys() & _keyed(runs, names).keys():
            return True
    return False


def _compare_config(baseline: list[Row], runs: list[Row], tolerance: float, findings: Findings) -> None:
    names = _identifying_columns(baseline, runs)
    current = _keyed(runs, names)
    # A spreadsheet may have rounded the value of a swept setting, which the problem's own name stands for too.
    by_id = ["solver", "file", "repeat", "problem_id", *filter(columns.holds_option, names)]
    current_by_id = _keyed((row for row in runs if row.get("problem_id")), by_id)
    checked = set()
    for key, rows in _keyed(baseline, names).items():
        for before in rows:
            # Every run has a λ0, so it is no part of the key even where it is swept.
            run = _described((*key, ("lambda0", before.get("lambda0"))) if len(rows) > 1 else key)
            candidates = current.get(key) or current_by_id.get(_key(before, by_id), [])
            again = [now for now in candidates if _is_same_problem(before, now)]
            if not again:
                reason = "its data or settings differ, so it is another problem" if key in current else "it was not run"
                findings.changes.append(Change(run, f"lost: {reason}", True))
            for now in again:
                checked.add(id(now))
                findings.pairs.append((before, now))
                findings.changes += _changes(run, before, now, tolerance)
    for key, rows in current.items():
        for now in rows:
            if id(now) not in checked:
                findings.unchecked.append(now)
                if now["status"] in ("failed", REFUTED):
                    findings.changes.append(Change(_described(key), f"its status is {now['status']}", True))


def compare(baseline: list[Row], runs: list[Row], limits: Limits) -> Findings:
    """Every run of the baseline is expected again, unless it is of a config that the new runs lack altogether."""
    findings = Findings()
    stored = _by_config(baseline)
    for config, own in _by_config(runs).items():
        _compare_config(stored[config], own, limits.tolerance, findings)
    if limits.max_slowdown is not None:
        findings.changes += _slowdowns(findings.pairs, limits.max_slowdown)
    return findings

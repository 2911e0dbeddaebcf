"""Hold a command's runs against a stored runs.csv."""

import csv
import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from brexbench.core import files
from brexbench.core.errors import InputError
from brexbench.core.result import STATUSES

_REQUIRED = ("config", "instance", "solver", "j0", "status")
_FILE_LIMIT = 1e9
# Two λ0 this close are the same one, as another machine computes it or a spreadsheet saves it.
_SAME_PRICE = 1e-6
Row = dict[str, Any]
Key = tuple[tuple[str, Any], ...]


class Change(NamedTuple):
    run: str
    what: str
    is_regression: bool


class Comparison(NamedTuple):
    shared: int
    changes: list[Change]
    new: int  # runs that the baseline lacks


def _value(cell: Any, decimal_comma: bool = False) -> Any:
    """One spelling for a cell, whether it was read from a file or not. An empty one is None."""
    text = "" if cell is None else str(cell).strip()
    if text.lower() in ("", "nan", "<na>"):
        return None
    try:
        return float(text.replace(",", ".") if decimal_comma else text)
    except ValueError:
        unquoted = text.removeprefix("'")
        text = unquoted if files.as_cell(unquoted) == text else text
        return text.lower() if text.lower() in ("true", "false") else text


def read(path: Path) -> list[Row]:
    """As brexbench wrote it, or as a spreadsheet saved it again."""
    files.require_file(path, _FILE_LIMIT)
    text = files.read_text(path)[0]
    for delimiter in ",;\t":
        try:
            lines = [line for line in csv.reader(io.StringIO(text), delimiter=delimiter) if any(map(str.strip, line))]
        except csv.Error as error:
            raise InputError(f"--against: {path} is not a table ({error})") from None
        heads = [[name.strip() for name in line] for line in lines[:10]]
        start = next((place for place, head in enumerate(heads) if set(_REQUIRED) <= set(head)), None)
        if start is not None:
            break
    else:
        raise InputError(f"--against: {path} should be a runs.csv, with the columns {', '.join(_REQUIRED)}")
    head = heads[start]
    rows = []
    for line in lines[start + 1 :]:
        row = {name: _value(cell, delimiter != ",") for name, cell in zip(head, line, strict=False)}
        if [cell.strip() for cell in line] == head:  # several files were joined
            continue
        has_j0 = isinstance(row.get("j0"), float) and math.isfinite(row["j0"])
        if (
            len(line) != len(head)
            or not isinstance(row["instance"], float)
            or row["status"] not in (*STATUSES, "refuted")
            or not (has_j0 or row["status"] == "failed")
        ):
            raise InputError(f"--against: {path} has a row that is not a whole run: {delimiter.join(line)!r:.80}")
        rows.append(row)
    return rows


def _keyed(rows: Iterable[Row], names: list[str]) -> dict[Key, list[Row]]:
    found: dict[Key, list[Row]] = {}
    for row in rows:
        found.setdefault(tuple((name, row.get(name)) for name in names), []).append(row)
    return found


def _described(key: Key) -> str:
    parts = {name: f"{value:g}" if isinstance(value, float) else value for name, value in key if value is not None}
    head = f"{parts.pop('config')}: {parts.pop('solver')} on instance {parts.pop('instance')}"
    return head + "".join(f", {name} {value}" for name, value in parts.items() if (name, value) != ("repeat", "0"))


def _changes(run: str, before: Row, now: Row, tolerance: float) -> Iterable[Change]:
    if "failed" in (before["status"], now["status"]):
        if before["status"] != now["status"]:
            lost = now["status"] == "failed"
            yield Change(run, "lost: it fails" if lost else "no longer fails", lost)
        return
    if abs(now["j0"] - before["j0"]) > tolerance * abs(before["j0"]):
        worse = now["j0"] > before["j0"]
        share = f" ({100 * (now['j0'] / before['j0'] - 1):+.3g}%)" if before["j0"] else ""
        yield Change(
            run, f"J0 is {'worse' if worse else 'better'}: {before['j0']:.9g} to {now['j0']:.9g}{share}", worse
        )
    if (before["status"] == "optimal") != (now["status"] == "optimal"):
        lost = before["status"] == "optimal"
        yield Change(run, f"lost its certificate: it is {now['status']}" if lost else "is now certified", lost)


def _has_same_price(before: Row, now: Row) -> bool:
    """λ0 mostly follows from y, so it tells other data apart too."""
    prices = before.get("lambda0"), now.get("lambda0")
    return not all(isinstance(price, float) for price in prices) or math.isclose(*prices, rel_tol=_SAME_PRICE)  # type: ignore[arg-type]


class Baseline:
    """The stored runs that a command is held against. `names` are the columns that tell one config's runs apart."""

    def __init__(self, path: Path, tolerance: float) -> None:
        self._path = path
        self._rows = read(path)
        self._tolerance = tolerance

    def narrow(self, column: str, values: Iterable[Any]) -> None:
        """Expect only the runs that have one of these values."""
        wanted = set(map(_value, values))
        self._rows = [row for row in self._rows if row.get(column) in wanted or column not in row]

    def _pairs(
        self, config: str, runs: list[Row], names: list[str]
    ) -> tuple[dict[Key, list[Row]], dict[Key, list[Row]]]:
        stored = [row for row in self._rows if row["config"] == _value(config)]
        known = [name for name in names if stored and name in stored[0]]
        current = [{name: _value(cell) for name, cell in run.items()} for run in runs]
        if "repeat" not in known:  # it was stored before there were any
            current = [run for run in current if not run["repeat"]]
        return _keyed(stored, known), _keyed(current, known)

    def shares(self, config: str, planned: list[Row], names: list[str]) -> bool:
        stored, current = self._pairs(config, planned, names)
        return bool(stored.keys() & current.keys())

    def unshared(self) -> InputError:
        return InputError(
            f"--against: {self._path} shares no run with this command; check its configs, solvers and seed"
        )

    def compare(self, config: str, runs: list[Row], names: list[str]) -> Comparison:
        stored, current = self._pairs(config, runs, names)
        changes, shared = [], 0
        for key, rows in stored.items():
            for before in rows:
                same = [now for now in current.get(key, []) if _has_same_price(before, now)]
                shared += bool(same)
                if not same:
                    reason = "it has another lambda0, and so another problem" if key in current else "it was not run"
                    changes.append(Change(_described(key), f"lost: {reason}", True))
                for now in same:
                    changes += _changes(_described(key), before, now, self._tolerance)
        return Comparison(shared, changes, sum(len(rows) for key, rows in current.items() if key not in stored))

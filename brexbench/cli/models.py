"""Print and save one fitted model: a Result, a path's Model or a Selection."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from brexbench import console, files
from brexbench.cli import common

if TYPE_CHECKING:
    from brexbench.data.dataset import Dataset
    from brexbench.model.problem import Problem

OUTPUTS = (".json", ".csv", ".tsv")
PLOTS = (".png", ".pdf", ".svg")
HEADINGS = ("feature", "coefficient")


def coefficients(problem: "Problem", data: "Dataset", fitted: Any, keep: Sequence[int] = ()) -> list[tuple[Any, Any]]:
    """The intercept, if any, and the coefficients that are nonzero or kept. `keep` replaces the problem's own."""
    rows = [("(intercept)", float(fitted.intercept))] if problem.intercept else []
    columns = sorted({*fitted.support.tolist(), *(keep or problem.keep.tolist())})
    return rows + [(data.name(column), float(fitted.x[column])) for column in columns]


def _first_levels(data: "Dataset", fitted: Any) -> dict[str, str]:
    """For the first dummy in the model of each factor, the level that its coefficients are measured against."""
    if data.encoding is None:
        return {}
    owners = data.encoding.owners
    firsts = {owners[j]: data.name(j) for j in reversed(fitted.support.tolist())}
    levels = {name: data.encoding.columns[owner].levels for owner, name in firsts.items()}
    return {name: found[0] for name, found in levels.items() if found}


def print_coefficients(
    problem: "Problem", data: "Dataset", fitted: Any, keep: Sequence[int] = (), against: bool = False
) -> None:
    """With `against`, each factor's first level is named."""
    kept = set(map(data.name, keep or problem.keep))
    first = _first_levels(data, fitted) if against else {}
    shown = []
    for name, value in coefficients(problem, data, fitted, keep):
        remarks = ["kept"] * (name in kept) + ([f"against {first[name]}"] if name in first else [])
        shown.append((name, f"{value: .7g}", f"({', '.join(remarks)})" if remarks else ""))
    if shown:
        common.print_rows([(*HEADINGS, ""), *shown])
    source = data.offset_source
    if source is not None:
        added = f"ln({source.column.name})" if source.is_exposure else source.column.name
        print(console.printable(f"with the offset {added}"))
    if not fitted.support.size:
        print("no feature is worth its price: the best model found is empty")


def warn_of_bounds(problem: "Problem", data: "Dataset", fitted: Any) -> None:
    pinned = [data.name(j) for j in fitted.support if fitted.x[j] in (problem.lower[j], problem.upper[j])]
    if pinned:
        console.note(f"warning: on a bound, so a wider box may fit better: {', '.join(pinned)}")


def with_named_trace(fields: dict[str, Any]) -> dict[str, Any]:
    return fields | {"trace": [point._asdict() for point in fields["trace"]]}


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(files.plain(fields)))


def save(
    output: Path | None,
    problem: "Problem",
    data: "Dataset",
    fields: dict[str, Any],
    rows: Sequence[Sequence[Any]],
    headings: Sequence[str] = HEADINGS,
) -> None:
    """Write the fields as a model that `predict` takes, or the rows as a table, as the file's name asks."""
    if output is not None and output.suffix.lower() == ".json":
        from brexbench.data.models import saved

        saved.write(output, fields, data, problem.loss, problem.classes, problem.background)
    elif output is not None:
        import pandas as pd

        files.write_csv(output, pd.DataFrame(rows, columns=list(headings)))

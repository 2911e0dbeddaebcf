"""Print and save one fitted model: a Result, a path's Model or a Selection."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from brexbench.core import console, files
from brexbench.selection.summary import HEADINGS, coefficient_lines

if TYPE_CHECKING:
    from brexbench.core.problem import Problem
    from brexbench.core.result import Result
    from brexbench.io.dataset import Dataset
    from brexbench.selection.path import Model
    from brexbench.selection.result import Selection

    Fitted = Result | Model | Selection

OUTPUTS = (".json", ".csv", ".tsv")
PLOTS = (".png", ".pdf", ".svg")


def coefficients(problem: "Problem", data: "Dataset", fitted: "Fitted") -> list[tuple[str, float]]:
    """The names and values of any intercept, and of the coefficients that are nonzero or forced in by --keep."""
    rows = [("(intercept)", float(fitted.intercept))] if problem.intercept else []
    columns = sorted({*fitted.support.tolist(), *problem.keep.tolist()})
    return rows + [(data.name(column), float(fitted.x[column])) for column in columns]


def offset_name(data: "Dataset") -> str:
    """How the offset is printed, or "" if there is none."""
    source = data.offset_source
    if source is None:
        return ""
    return f"ln({source.column.name})" if source.is_exposure else source.column.name


def print_coefficients(problem: "Problem", data: "Dataset", fitted: "Fitted") -> None:
    kept = dict.fromkeys(map(data.name, problem.keep), "kept")
    lines = coefficient_lines(coefficients(problem, data, fitted), kept, offset_name(data), not fitted.support.size)
    print("\n".join(lines))


def warn_of_bounds(problem: "Problem", data: "Dataset", fitted: "Fitted") -> None:
    """Warn of the nonzero coefficients that lie on their lower or upper bound."""
    pinned = [data.name(j) for j in fitted.support if fitted.x[j] in (problem.lower[j], problem.upper[j])]
    if pinned:
        console.note(f"warning: on a bound, so a wider box may fit better: {', '.join(pinned)}")


def with_named_trace(fields: dict[str, Any]) -> dict[str, Any]:
    """A result's fields with each point of its trace as a dict, so that JSON shows the names."""
    return fields | {"trace": [point._asdict() for point in fields["trace"]]}


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(files.json_safe(fields)))


def save(
    output: Path | None,
    problem: "Problem",
    data: "Dataset",
    fields: dict[str, Any],
    rows: Sequence[Sequence[object]],
    headings: Sequence[str] = HEADINGS,
) -> None:
    """If `output` ends in .json, write `fields` as a model for `predict`. Otherwise write `rows` as a table."""
    if output is not None and output.suffix.lower() == ".json":
        from brexbench.selection.models import saved

        saved.write(output, fields, data, problem.loss, problem.classes, problem.background)
    elif output is not None:
        import pandas as pd

        files.write_csv(output, pd.DataFrame(rows, columns=list(headings)))

"""The options that say how to read a data file and what to fit to it, for `solve`, `path`, `select` and `predict`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from brexbench.cli.common import note
from brexbench.errors import InputError, choice

if TYPE_CHECKING:
    from brexbench.data.dataset import Dataset

DataFile = Annotated[
    Path,
    typer.Argument(
        help="CSV, TSV, .xlsx, Parquet, .npy, NPZ, .mat or LIBSVM, compressed or not; - for standard input.",
        show_default=False,
    ),
]


@dataclass(frozen=True)
class Columns:
    target: Annotated[
        str | None, Option(metavar="COLUMN", help="The response: a column's name, or its number from 1 (-1: the last).")
    ] = None
    keep: Annotated[list[str] | None, Option(metavar="COLUMN", help="Always fit this column. Repeatable.")] = None
    drop: Annotated[list[str] | None, Option(metavar="COLUMN", help="Leave this column out. Repeatable.")] = None
    weights: Annotated[str | None, Option(metavar="COLUMN", help="The column of the rows' weights.")] = None
    missing: Annotated[str, Option(metavar="error|drop", help="What to do with a row that has a gap.")] = "error"
    totals: Annotated[str, Option(metavar="error|drop|keep", help="What to do with a row of totals.")] = "error"


@dataclass(frozen=True)
class Form:
    sheet: Annotated[str | None, Option(help="A workbook's sheet, by name or number (default the first).")] = None
    header: Annotated[
        bool | None,
        Option(
            "--header/--no-header", help="Whether the first row holds names (default: detected).", show_default=False
        ),
    ] = None
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark (default: detected).")] = None
    encoding: Annotated[str | None, Option(help="A text file's code page, if it is not UTF-8 or UTF-16.")] = None


@dataclass(frozen=True)
class Terms:
    loss: Annotated[str | None, Option(help="ls (the default), logistic or kl.")] = None
    lambda2: Annotated[float | None, Option(help="The ridge weight (default 0).")] = None
    lower: Annotated[float | None, Option(help="The lower bound on each coefficient (default none; 0 for kl).")] = None
    upper: Annotated[float | None, Option(help="The upper bound on each coefficient (default none).")] = None
    background: Annotated[float | None, Option(help="The background b of the kl loss (default 1).")] = None
    standardize: Annotated[
        bool | None, Option("--standardize", help="Scale the columns; results stay in your units.", show_default=False)
    ] = None


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take one of the classes above as a parameter. Typer sees each of its fields as an option."""
    groups, flat = {}, []
    for name, parameter in inspect.signature(command).parameters.items():
        members = [parameter]
        if isinstance(group := parameter.annotation, type) and is_dataclass(group):
            members = list(inspect.signature(group).parameters.values())
            groups[name] = group, [member.name for member in members]
        flat += [member.replace(kind=member.KEYWORD_ONLY) for member in members]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {name: group(*map(values.pop, fields)) for name, (group, fields) in groups.items()}
        command(**values, **built)

    run.__dict__["__signature__"] = inspect.Signature(flat)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    del run.__wrapped__
    return run


def _brief(value: Any) -> str:
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return f"{value:.7g}" if isinstance(value, float) else str(value)[:40]
    shown = [_brief(item) for item in value]
    return shown[0] if len(shown) > 1 and len(set(shown)) == 1 else f"{len(shown)} value{'s' * (len(shown) != 1)}"


def load(
    file: Path, columns: Columns, form: Form, terms: Terms, unused: tuple[str, ...] = (), **flags: Any
) -> tuple["Dataset", dict[str, Any]]:
    """The file's data, and Problem's arguments: the flags that were given, and for the rest the file's own settings.

    `unused` are the settings that the command does not take from a file.
    """
    from brexbench.data.readers import read

    loss = choice("--loss", terms.loss or "ls", ("ls", "logistic", "kl"))
    roles: dict[str, Any] = vars(columns) | {"keep": columns.keep or (), "drop": columns.drop or ()}
    data = read(file, loss=loss, **roles, **vars(form))
    for line in data.notes:
        note(f"note: {line}")
    given = vars(terms) | flags | {"keep": list(data.keep) or None, "weights": data.weights}
    given = {name: value for name, value in given.items() if value is not None}
    replaced = {*given, *unused, *(["lambda0"] if "alpha" in given else [])}
    stored = {name: value for name, value in data.settings.items() if name not in replaced}
    if stored:
        listed = ", ".join(f"{name} = {_brief(value)}" for name, value in stored.items())
        note(f"note: settings taken from the file, which flags replace: {listed}")
    if not isinstance(stored.get("loss", ""), str):
        raise InputError(f"{file}: its variable 'loss' is not the name of a loss; give one with --loss")
    return data, stored | given


def tell_classes(classes: tuple[Any, Any] | None) -> None:
    if classes is not None and classes not in ((0, 1), (-1, 1)):
        note(f"note: the model gives the log-odds of {classes[1]!r} against {classes[0]!r}")

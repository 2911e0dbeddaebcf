"""Options and printing that several commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from brexbench.errors import InputError

if TYPE_CHECKING:
    from brexbench.data.dataset import Dataset
    from brexbench.model.problem import Problem

Out = Annotated[Path, typer.Option(metavar="DIR", help="The results directory.")]
DataFile = Annotated[Path, typer.Argument(help="CSV, TSV, NPZ, MATLAB .mat or LIBSVM.", show_default=False)]
Target = Annotated[str | None, typer.Option(help="The response: a column's name, or its number from 1 (-1: the last).")]
Loss = Annotated[str | None, typer.Option(help="ls (the default), logistic or kl.")]
Lambda2 = Annotated[float | None, typer.Option(help="The ridge weight (default 0).")]
Lower = Annotated[float | None, typer.Option(help="The lower bound on each coefficient (default none; 0 for kl).")]
Upper = Annotated[float | None, typer.Option(help="The upper bound on each coefficient (default none).")]
Background = Annotated[float | None, typer.Option(help="The background b of the kl loss (default 1).")]
Intercept = Annotated[bool, typer.Option("--intercept", help="Fit an unpenalised constant.")]
Standardize = Annotated[bool, typer.Option("--standardize", help="Scale the columns; results stay in your units.")]
Solver = Annotated[str, typer.Option(help="swap for the best solution, exact for a certificate; see `solvers`.")]
Options = Annotated[list[str] | None, typer.Option("--option", metavar="KEY=VALUE", help="An option of the solver.")]
Encoding = Annotated[str | None, typer.Option(help="A text file's code page, if it is not UTF-8 or UTF-16.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
RESULTS = Path("results")


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def printable(text: str) -> str:
    """Text from a file, without the control characters that would drive a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def print_table(table: Any) -> None:
    """Print a DataFrame of text in aligned columns, never cut to the terminal's width."""
    rows = [[printable(str(cell)) for cell in row] for row in (table.columns, *table.to_numpy())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def solver_options(pairs: list[str] | None) -> dict[str, Any]:
    for pair in pairs or []:
        if "=" not in pair or pair.split("=")[0] in ("problem", "solver", "time_limit"):
            raise InputError(f"--option: should be KEY=VALUE with one of the solver's keys, not {pair!r}")
    return dict(pair.split("=", 1) for pair in pairs or [])


def require_output(flag: str, path: Path | None, suffixes: tuple[str, ...], source: Path) -> None:
    """Refuse, before any work, a file that cannot be written or that is the input itself."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"{flag}: should be a file that ends in {' or '.join(suffixes)}, not {path.name!r}")
    if path.exists() and source.exists() and path.samefile(source):
        raise InputError(f"{flag}: would overwrite the data file")
    path.parent.mkdir(parents=True, exist_ok=True)


def load_problem(
    file: Path, target: str | None, encoding: str | None, default_alpha: float | None = None, **flags: Any
) -> tuple["Problem", "Dataset"]:
    """The problem in a data file. Flags that were given replace the settings that an exported instance holds."""
    from brexbench.data.readers import read
    from brexbench.errors import choice
    from brexbench.model.losses import NAMES
    from brexbench.model.problem import Problem

    given = {name: value for name, value in flags.items() if value is not None and value is not False}
    data = read(file, target, choice("--loss", given.get("loss", "ls"), NAMES), encoding)
    for line in data.notes:
        note(f"note: {line}")
    stored = {name: value for name, value in data.settings.items() if name != "lambda0" or "alpha" not in given}
    settings = stored | given
    if "lambda0" not in settings and "alpha" not in settings:
        if default_alpha is None:
            raise InputError("give the price of a nonzero with --lambda0, or with --alpha (try --alpha 0.02)")
        settings["alpha"] = default_alpha
    problem = Problem(data.A, data.y, **settings)
    if problem.classes not in (None, (0, 1), (-1, 1)):
        assert problem.classes is not None
        note(f"note: the model gives the log-odds of {problem.classes[1]!r} against {problem.classes[0]!r}")
    return problem, data

"""The command line. Each command imports what it needs when it runs, so that `--help` stays quick."""

import sys
import warnings
from typing import Annotated

import typer

import brexbench
from brexbench.cli import (
    compare,
    figures,
    generate,
    path,
    predict,
    report,
    reproduce,
    run,
    select,
    solve,
    solvers,
    verify,
)
from brexbench.core.errors import ExactnessWarning, InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    reproduce.reproduce,
    run.run,
    compare.compare,
    figures.figures,
    report.report,
    generate.generate,
    select.select,
    predict.predict,
    solve.solve,
    path.path,
    verify.verify,
    solvers.solvers,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"brexbench {brexbench.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Solve and benchmark box-constrained, l0-regularised regression.

    Exit status: 0 done, 1 a run failed or got worse, 2 bad input, 130 interrupted.
    """


def _stop(status: int, message: str) -> None:
    print(f"error: {' '.join(message.splitlines())}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.simplefilter("ignore", ExactnessWarning)  # the commands print the solver's remark themselves
    try:
        app()
    except InputError as error:
        _stop(2, str(error))
    except MemoryError:
        _stop(2, "the problem does not fit in memory")
    except (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        _stop(2, f"{error.filename2 or error.filename}: {error.strerror}")
    except OSError as error:
        _stop(1, f"{error}. Finished runs are kept, and the same command goes on from them")

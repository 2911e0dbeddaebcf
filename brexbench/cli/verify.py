"""`brexbench verify`, which runs the independent checker on a proof file."""

from pathlib import Path
from typing import Annotated

import typer

from brexbench.cli import common


def verify(
    proof: Annotated[Path, typer.Argument(metavar="PROOF", help="A file that --proof wrote.")],
    as_json: common.Json = False,
) -> None:
    """Check a proof file, and say what it proves.

    Exit status: 0 the model is proved best, 1 an optimality gap is left, 2 the file is not a valid proof.
    """
    from brexbench.checker import command

    raise typer.Exit(command.run(str(proof), as_json))

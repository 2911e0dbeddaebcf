"""`brexbench path`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from brexbench.cli import common
from brexbench.cli.solve import coefficients, print_coefficients, warn_of_bounds
from brexbench.errors import InputError


def _numbers(flag: str, texts: list[str] | None) -> list[float]:
    try:
        return [float(part) for text in texts or [] for part in text.split(",")]
    except ValueError as error:
        raise InputError(f"{flag}: should be numbers separated by commas ({error})") from None


def path(
    file: common.DataFile,
    target: common.Target = None,
    loss: common.Loss = None,
    lambda0: Annotated[list[str] | None, typer.Option(help="Your own grid: 10,3,1. The default is automatic.")] = None,
    alpha: Annotated[list[str] | None, typer.Option(help="Your own grid, as shares of the empty model's loss.")] = None,
    points: Annotated[int, typer.Option(help="The size of the automatic grid.")] = 50,
    max_nonzeros: Annotated[int | None, typer.Option(metavar="K", help="Give the best model with at most K.")] = None,
    lambda2: common.Lambda2 = None,
    lower: common.Lower = None,
    upper: common.Upper = None,
    background: common.Background = None,
    intercept: common.Intercept = False,
    standardize: common.Standardize = False,
    solver: common.Solver = "swap",
    time_limit: Annotated[float | None, typer.Option(help="Seconds for each value of lambda0.")] = None,
    option: common.Options = None,
    encoding: common.Encoding = None,
    output: Annotated[Path | None, typer.Option(help="Write the models to a .csv, .tsv or .json file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the path in a .png, .pdf or .svg file.")] = None,
    as_json: common.Json = False,
) -> None:
    """Fit models over lambda0, from the empty one down."""
    import pandas as pd

    import brexbench
    from brexbench import files
    from brexbench.experiment.records import plain

    common.require_output("--output", output, (".csv", ".tsv", ".json"), file)
    common.require_output("--plot", plot, (".png", ".pdf", ".svg"), file)
    problem, data = common.load_problem(
        file, target, encoding, 1.0, loss=loss, lambda2=lambda2, lower=lower, upper=upper, background=background,
        intercept=intercept, standardize=standardize,
    )  # fmt: skip
    grid = _numbers("--lambda0", lambda0) + [share * problem.null_loss for share in _numbers("--alpha", alpha)]
    try:
        found = brexbench.path(
            problem, grid or None, solver=solver, points=points, max_nonzeros=max_nonzeros, time_limit=time_limit,
            **common.solver_options(option),
        )  # fmt: skip
    except RuntimeError as error:
        common.note(f"error: {error}")
        raise typer.Exit(1) from None
    best = None if max_nonzeros is None else found.best(max_nonzeros)
    text = json.dumps(plain({"models": [vars(model) for model in found], "best": best and vars(best)}))
    table = pd.DataFrame(
        [(m.nonzeros, m.lambda0_min, m.lambda0_max, m.loss, ", ".join(map(data.name, m.support))) for m in found],
        columns=["nonzeros", "lambda0_min", "lambda0_max", "loss", "features"],
    )
    if as_json:
        print(text)
    else:
        common.print_table(table.map(lambda cell: f"{cell:.6g}" if isinstance(cell, float) else cell))
    if best is not None:
        if not as_json:
            print(f"\nthe best model found with at most {max_nonzeros} nonzeros has loss {best.loss:.10g}")
            print_coefficients(problem, data, best)
        warn_of_bounds(problem, data, best)
    if output is not None and output.suffix.lower() == ".json":
        files.write_text(output, text + "\n")
    elif output is not None:
        values = pd.concat(coefficients(problem, data, model).assign(nonzeros=model.nonzeros) for model in found)
        files.write_csv(output, table.drop(columns="features").merge(values, how="left", on="nonzeros"))
    if plot is not None:
        from brexbench.report import path_plot, style

        style.save(path_plot.plot_path(found, data), plot)

"""`brexbench solve`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from brexbench.cli import common

if TYPE_CHECKING:
    from brexbench.data.dataset import Dataset
    from brexbench.model.problem import Problem


def coefficients(problem: "Problem", data: "Dataset", fitted: Any) -> Any:
    """The nonzero coefficients of a Result or a path's Model, as a DataFrame, after the intercept if there is one."""
    import pandas as pd

    rows = [("(intercept)", fitted.intercept)] if problem.intercept else []
    rows += [(data.name(column), fitted.x[column]) for column in fitted.support]
    return pd.DataFrame(rows, columns=["feature", "coefficient"])


def print_coefficients(problem: "Problem", data: "Dataset", fitted: Any) -> None:
    table = coefficients(problem, data, fitted)
    if len(table):
        common.print_table(table.assign(coefficient=table.coefficient.map("{: .7g}".format)))
    if not fitted.support.size:
        print("no feature is worth its price: the best model found is empty")


def warn_of_bounds(problem: "Problem", data: "Dataset", fitted: Any) -> None:
    pinned = [data.name(j) for j in fitted.support if fitted.x[j] in (problem.lower[j], problem.upper[j])]
    if pinned:
        common.note(f"warning: on a bound, so a wider box may fit better: {', '.join(pinned)}")


def solve(
    file: common.DataFile,
    target: common.Target = None,
    loss: common.Loss = None,
    lambda0: Annotated[float | None, typer.Option(help="The price of a nonzero.")] = None,
    alpha: Annotated[float | None, typer.Option(help="That price as a share of the empty model's loss.")] = None,
    lambda2: common.Lambda2 = None,
    lower: common.Lower = None,
    upper: common.Upper = None,
    background: common.Background = None,
    intercept: common.Intercept = False,
    standardize: common.Standardize = False,
    solver: common.Solver = "swap",
    time_limit: Annotated[float | None, typer.Option(help="Seconds. swap uses them to search further.")] = None,
    option: common.Options = None,
    encoding: common.Encoding = None,
    output: Annotated[Path | None, typer.Option(help="Write the coefficients to a .csv, .tsv or .json file.")] = None,
    as_json: common.Json = False,
) -> None:
    """Fit a sparse model to a data file."""
    from brexbench import files
    from brexbench.experiment.records import plain
    from brexbench.solvers import api

    common.require_output("--output", output, (".csv", ".tsv", ".json"), file)
    problem, data = common.load_problem(
        file, target, encoding, loss=loss, lambda0=lambda0, alpha=alpha, lambda2=lambda2, lower=lower, upper=upper,
        background=background, intercept=intercept, standardize=standardize,
    )  # fmt: skip
    result = api.solve(problem, solver, time_limit, **common.solver_options(option))
    text = json.dumps(plain(vars(result)))
    if as_json:
        print(text)
    if result.status == "failed":
        common.note(f"error: {solver} failed: {result.message}")
        raise typer.Exit(1)
    if not as_json:
        print_coefficients(problem, data, result)
        proved = "none proved; --solver exact proves one"
        if result.gap is not None:
            proved = f"{100 * result.gap:.3g}% (lower bound {result.lower_bound:.10g})"
        print(f"\nJ0      {result.j0:.10g}, with {result.support.size} nonzeros at lambda0 = {problem.lambda0:.7g}")
        print(f"status  {result.status} ({solver}, {result.seconds:.2g} s)\ngap     {proved}")
    if result.message:
        common.note(f"note: {result.message}")
    warn_of_bounds(problem, data, result)
    if output is not None and output.suffix.lower() == ".json":
        files.write_text(output, text + "\n")
    elif output is not None:
        files.write_csv(output, coefficients(problem, data, result))

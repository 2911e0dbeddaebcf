"""`brexbench path`, which fits the regularisation path over λ0 to a data file."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from brexbench.cli import common, inputs, models, searches
from brexbench.cli.watch import watching
from brexbench.core import console
from brexbench.core.errors import InputError, SolverFailure

if TYPE_CHECKING:
    from brexbench.core.problem import Problem
    from brexbench.io.dataset import Dataset
    from brexbench.selection.path import Model
    from brexbench.selection.path import Path as ModelPath

_HEADINGS = ("nonzeros", "lambda0_min", "lambda0_max", "loss")
_NO_COEFFICIENT = ((None, None),)  # so that the empty model has a row


def _numbers(flag: str, texts: list[str] | None) -> list[float]:
    try:
        return [float(part) for text in texts or [] for part in text.split(",")]
    except ValueError as error:
        raise InputError(f"{flag}: should be numbers separated by commas ({error})") from None


def _summary(model: "Model") -> list[float]:
    return [getattr(model, heading) for heading in _HEADINGS]


def _fields(model: "Model") -> dict[str, Any]:
    return {name: value for name, value in vars(model).items() if name[0] != "_"} | {"nonzeros": model.nonzeros}


def _print_models(found: "ModelPath", data: "Dataset", solves: list[dict[str, Any]]) -> None:
    """Print a line for each model and, if the path was interrupted, where it stopped."""
    rows = [[*(f"{n:.6g}" for n in _summary(model)), ", ".join(map(data.name, model.support))] for model in found]
    common.print_rows([(*_HEADINGS, "features"), *rows])
    if found.status == "stopped" and solves:
        last = solves[-1]
        bound = "" if last["lower_bound"] is None else f" (lower bound {last['lower_bound']:.10g})"
        print(f"\nstopped at lambda0 = {last['lambda0']:.6g}, with J0 {last['j0']:.10g}{bound}")


def _coefficient_table(
    found: "ModelPath", best: "Model | None", problem: "Problem", data: "Dataset"
) -> list[list[object]]:
    """A row for each coefficient of each model, in order of size."""
    # The best model of a size need not be optimal for any λ0, so it may not be on the path.
    by_size = {} if best is None else {best.nonzeros: best}
    by_size |= {model.nonzeros: model for model in found}
    return [
        [*_summary(model), *row]
        for _, model in sorted(by_size.items())
        for row in models.coefficients(problem, data, model) or _NO_COEFFICIENT
    ]


@inputs.with_option_groups
def path(
    file: inputs.DataFile,
    columns: inputs.ColumnOptions,
    objective: inputs.ObjectiveOptions,
    *,
    lambda0: Annotated[
        list[str] | None, typer.Option(help="The values of lambda0, such as 10,3,1 (default: an automatic grid).")
    ] = None,
    alpha: Annotated[
        list[str] | None, typer.Option(help="The values of lambda0 as fractions of the empty model's loss.")
    ] = None,
    points: Annotated[int, typer.Option(help="The number of values in the automatic grid.")] = 50,
    max_nonzeros: Annotated[
        int | None, typer.Option(metavar="K", help="Also give the best model with at most K nonzeros.")
    ] = None,
    intercept: common.Intercept = False,
    solver: searches.Solver = "swap",
    time_limit: Annotated[
        float | None, typer.Option(help="The time limit in seconds for each value of lambda0.")
    ] = None,
    option: searches.Options = None,
    form: inputs.FormatOptions,
    output: Annotated[Path | None, typer.Option(help="Write the models to a .json, .csv or .tsv file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the path in a .png, .pdf or .svg file.")] = None,
    as_json: common.Json = False,
) -> None:
    """Fit a sequence of models as lambda0 decreases, starting from the empty model."""
    import brexbench

    common.require_output("--output", output, models.OUTPUTS, file)
    common.require_output("--plot", plot, models.PLOTS, file)
    data, settings = inputs.load(
        file, columns, form, objective, alpha=1.0, max_nonzeros=max_nonzeros, intercept=intercept or None
    )
    max_support = settings.pop("max_nonzeros", None)
    problem = inputs.build_problem(data, settings)
    grid = _numbers("--lambda0", lambda0) + [fraction * problem.null_loss for fraction in _numbers("--alpha", alpha)]
    # The time limit applies to each value of λ0, and to each size up to the maximum.
    steps = (len(grid) or points) + min(max_support or 0, data.A.shape[1])
    with watching("J0", time_limit and time_limit * steps, searches.reports_progress(solver)) as watch:
        try:
            with searches.reporting_user_errors(solver):
                found = brexbench.path(
                    problem,
                    grid or None,
                    solver=solver,
                    points=points,
                    max_nonzeros=max_support,
                    time_limit=time_limit,
                    callback=watch,
                    **searches.parse_options(option, reserved=("lambda0s", "points", "max_nonzeros"), solver=solver),
                )
        except SolverFailure as error:
            watch.clear()
            console.note(f"error: {error}")
            raise typer.Exit(1) from None
        watch.clear()
        best = None if max_support is None else found.best(max_support)
        # A lower bound holds only at its own grid point, so the bounds are listed apart from the models.
        solves = [
            {"lambda0": value, "j0": result.j0, "lower_bound": result.lower_bound, "status": result.status}
            for value, result in zip(found.lambda0s, found.results, strict=True)
        ]
        fields: dict[str, Any] = {"models": list(map(_fields, found)), "best": best and _fields(best)}
        fields |= {"status": found.status, "results": solves}
        if as_json:
            models.print_json(fields)
        else:
            _print_models(found, data, solves)
            if best is not None:
                which = "best model (proved)" if best.proved else "best model found"
                print(f"\nthe {which} with at most {max_support} nonzeros has loss {best.loss:.10g}")
                models.print_coefficients(problem, data, best)
        watch.note(found.message)
        inputs.print_modelling_notes(data, problem, settings)
        if best is not None:
            models.warn_of_bounds(problem, data, best)
        table = _coefficient_table(found, best, problem, data)
        models.save(output, problem, data, fields, table, (*_HEADINGS, *models.HEADINGS))
        if plot is not None:
            from brexbench.io.figures import canvas
            from brexbench.selection.plots import path_plot

            names = data.names and list(map(console.printable, data.names))
            shown = replace(data, names=names, target=console.printable(data.target))
            canvas.save(path_plot.plot_path(found, shown), plot)

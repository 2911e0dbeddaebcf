"""`brexbench path`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from brexbench.cli import common, inputs, models, searches
from brexbench.cli.watch import watching
from brexbench.core import console
from brexbench.core.errors import InputError, SolverFailure

if TYPE_CHECKING:
    from brexbench.selection.path import Model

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


@inputs.with_option_groups
def path(
    file: inputs.DataFile,
    columns: inputs.ColumnOptions,
    objective: inputs.ObjectiveOptions,
    *,
    lambda0: Annotated[list[str] | None, typer.Option(help="Your own grid: 10,3,1. The default is automatic.")] = None,
    alpha: Annotated[list[str] | None, typer.Option(help="Your own grid, as shares of the empty model's loss.")] = None,
    points: Annotated[int, typer.Option(help="The size of the automatic grid.")] = 50,
    max_nonzeros: Annotated[int | None, typer.Option(metavar="K", help="Give the best model with at most K.")] = None,
    intercept: common.Intercept = False,
    solver: searches.Solver = "swap",
    time_limit: Annotated[float | None, typer.Option(help="Seconds for each value of lambda0.")] = None,
    option: searches.Options = None,
    form: inputs.FormatOptions,
    output: Annotated[Path | None, typer.Option(help="Write the models to a .json, .csv or .tsv file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the path in a .png, .pdf or .svg file.")] = None,
    as_json: common.Json = False,
) -> None:
    """Fit models over lambda0, from the empty one down."""
    import brexbench

    common.require_output("--output", output, models.OUTPUTS, file)
    common.require_output("--plot", plot, models.PLOTS, file)
    data, settings = inputs.load(
        file, columns, form, objective, alpha=1.0, max_nonzeros=max_nonzeros, intercept=intercept or None
    )
    max_support = settings.pop("max_nonzeros", None)
    problem = inputs.build_problem(data, settings)
    grid = _numbers("--lambda0", lambda0) + [share * problem.null_loss for share in _numbers("--alpha", alpha)]
    steps = (len(grid) or points) + min(
        max_support or 0, data.A.shape[1]
    )  # each value of λ0, and each size, has the limit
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
        # What is proved belongs to the grid's points, and not to the ranges between them.
        solves = [
            {"lambda0": value, "j0": result.j0, "lower_bound": result.lower_bound, "status": result.status}
            for value, result in zip(found.lambda0s, found.results, strict=True)
        ]
        fields: dict[str, Any] = {"models": list(map(_fields, found)), "best": best and _fields(best)}
        fields |= {"status": found.status, "results": solves}
        if as_json:
            models.print_json(fields)
        else:
            rows = [[*(f"{n:.6g}" for n in _summary(m)), ", ".join(map(data.name, m.support))] for m in found]
            common.print_rows([(*_HEADINGS, "features"), *rows])
            if found.status == "stopped" and solves:
                last = solves[-1]
                bound = "" if last["lower_bound"] is None else f" (lower bound {last['lower_bound']:.10g})"
                print(f"\nstopped at lambda0 = {last['lambda0']:.6g}, with J0 {last['j0']:.10g}{bound}")
            if best is not None:
                which = "best model (proved)" if best.proved else "best model found"
                print(f"\nthe {which} with at most {max_support} nonzeros has loss {best.loss:.10g}")
                models.print_coefficients(problem, data, best)
        watch.note(found.message)
        inputs.print_modelling_notes(data, problem, settings)
        if best is not None:
            models.warn_of_bounds(problem, data, best)
        # No λ0 need select the best model of a size, so it may not be among the others.
        by_size = {model.nonzeros: model for model in (*([best] if best else []), *found)}
        table = [
            [*_summary(model), *row]
            for _, model in sorted(by_size.items())
            for row in models.coefficients(problem, data, model) or _NO_COEFFICIENT
        ]
        models.save(output, problem, data, fields, table, (*_HEADINGS, *models.HEADINGS))
        if plot is not None:
            from brexbench.io.figures import canvas
            from brexbench.selection.plots import path_plot

            names = data.names and list(map(console.printable, data.names))
            shown = replace(data, names=names, target=console.printable(data.target))
            canvas.save(path_plot.plot_path(found, shown), plot)

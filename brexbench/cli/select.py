"""`brexbench select`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from brexbench.cli import common, inputs, models, searches
from brexbench.cli.watch import watching
from brexbench.errors import choice

if TYPE_CHECKING:
    from brexbench.data.dataset import Dataset
    from brexbench.selection.result import Selection

_SCORES = {"bic": "BIC", "aic": "AIC", "cv": "CV score"}
# Tables of up to about 60 columns are proved well within this, and nobody minds waiting as long for the others.
_SECONDS = 60.0
# The table by size shows this many sizes at most, of which so many lie beyond the chosen one.
_SIZES_SHOWN, _SIZES_BEYOND = 12, 3


def _verdict(chosen: "Selection", choices: int) -> str:
    name = _SCORES[chosen.criterion]
    columns = "columns" if chosen.max_nonzeros >= choices else f"up to {chosen.max_nonzeros} columns"
    if chosen.status == "optimal":
        return f"This model is proved best: no other choice of {columns} has a lower {name}."
    cause = {"time_limit": "the time limit was reached", "stopped": "the search was interrupted"}.get(chosen.status)
    more = " A higher --time-limit may settle it." if chosen.status == "time_limit" else ""
    if chosen.criterion == "cv":
        caveat = f" The search is incomplete, as {cause}.{more}" if cause else ""
        return f"Cross-validation chose this size. That is an estimate, so the model is not proved best.{caveat}"
    bound = ""
    if chosen.lower_bound is not None and math.isfinite(chosen.lower_bound):
        bound = f" No choice of {columns} scores below {chosen.lower_bound:.10g}, a gap of {chosen.gap:.4g}."
    return f"This is the best model found, but it is not proved best{f': {cause}' if cause else ''}.{bound}{more}"


def _print_sizes(chosen: "Selection", data: "Dataset") -> None:
    sizes = list(chosen.sizes.itertuples())
    last = max(chosen.size + _SIZES_BEYOND, min(_SIZES_SHOWN - 1, 2 * chosen.size))
    shown = [index for index, row in enumerate(sizes) if last - _SIZES_SHOWN < row.size <= last]
    rows = [("", "size", _SCORES[chosen.criterion], "proved", "change from the size before")]
    for index in shown:
        row, before = sizes[index], set(sizes[index - 1].support if index else sizes[0].support)
        changes = [f"+{data.name(column)}" for column in row.support if column not in before]
        changes += [f"-{data.name(column)}" for column in sorted(before - set(row.support))]
        mark = "*" if row.size == chosen.size else ""
        rows.append((mark, str(row.size), f"{row.score:.7g}", "yes" if row.proved else "no", " ".join(changes)))
    common.print_rows(rows)
    if len(shown) < len(sizes):
        print(f"--json and --plot give every size from {sizes[0].size} to {sizes[-1].size}.")


def _fields(chosen: "Selection") -> dict[str, Any]:
    derived = {name: getattr(chosen, name) for name in ("support", "chosen", "gap")}
    fields = {name: value for name, value in vars(chosen).items() if name[0] != "_"} | derived
    return models.with_named_trace(fields) | {"sizes": chosen.sizes.to_dict("records")}


@inputs.grouped
def select(
    file: inputs.DataFile,
    columns: inputs.Columns,
    *,
    criterion: Annotated[str, typer.Option(metavar="bic|aic|cv", help="cv is cross-validation.")] = "bic",
    max_nonzeros: Annotated[int | None, typer.Option(metavar="K", help="Choose at most K columns.")] = None,
    intercept: Annotated[
        bool | None,
        typer.Option("--intercept/--no-intercept", help="Fit a constant (default: yes).", show_default=False),
    ] = None,
    objective: inputs.Objective,
    folds: Annotated[int, typer.Option(help="The number of folds, for cv.")] = 10,
    seed: Annotated[int, typer.Option(help="The seed of the folds and of the search.")] = 0,
    time_limit: Annotated[float, typer.Option(help="Seconds for the whole search; inf for no limit.")] = _SECONDS,
    tree: searches.Tree,
    option: searches.Options = None,
    form: inputs.Form,
    output: common.ModelOutput = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the sizes in a .png, .pdf or .svg file.")] = None,
    as_json: common.Json = False,
) -> None:
    """Choose the best columns of a table by BIC, AIC or cross-validation."""
    import brexbench

    score = _SCORES[choice("--criterion", criterion.lower(), _SCORES)]
    common.require_output("--output", output, models.OUTPUTS, file)
    common.require_output("--plot", plot, models.PLOTS, file)
    data, settings = inputs.load(
        file, columns, form, objective, ("lambda0",), max_nonzeros=max_nonzeros, intercept=intercept
    )
    settings = {"intercept": True} | settings
    problem = inputs.problem_of(data, settings | {"lambda0": 1.0})  # for its checks, its box and its labels
    rows, width = data.A.shape
    reserved = (*settings, "A", "y", "feature_names", "criterion", "folds", "seed")
    options = searches.tree_options("exact", tree, searches.parse_options(option, reserved))
    with watching(score, time_limit) as watch:
        chosen = brexbench.select(
            data.A, data.y, criterion=criterion.lower(), time_limit=time_limit, callback=watch, folds=folds, seed=seed,
            feature_names=[data.name(column) for column in range(width)], **settings, **options,
        )  # fmt: skip
        watch.clear()
        fields = _fields(chosen)
        if as_json:
            models.print_json(fields)
        else:
            models.print_coefficients(problem, data, chosen)
            choices = width - len(problem.keep)
            among = f"{chosen.size} of {choices} columns" + (f" and {width - choices} kept" if choices < width else "")
            print(f"\n{score} {chosen.score:.10g}, with {among}, on {rows} rows ({chosen.seconds:.2g} s)")
            print(f"{_verdict(chosen, choices)}\n")
            _print_sizes(chosen, data)
        watch.tell(chosen.message)
        models.warn_of_bounds(problem, data, chosen)
        models.save(output, problem, data, fields, models.coefficients(problem, data, chosen))
        if plot is not None:
            from brexbench.report import sizes_plot, style

            terms = {row.size: list(map(data.name, row.support)) for row in chosen.sizes.itertuples()}
            title = f"The best model of {data.target} at each size"
            style.save(sizes_plot.plot_sizes(chosen, terms, score, title, "the number of chosen columns"), plot)

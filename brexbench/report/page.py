"""The report: one HTML page that needs no other file and runs no script."""

import base64
import json
from collections import Counter
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from brexbench.experiment.planning import loading
from brexbench.experiment.planning.config import Config
from brexbench.experiment.storage.records import plain
from brexbench.experiment.storage.store import Experiment
from brexbench.report import claims, overview, paper, plots, style, tables

_CAPTIONS = {
    "figure1": "Figure 1. The B-rex penalty in a wide and in a narrow box.",
    "figure2": "Figure 2. Least squares: each method's J0 over the instances, sorted.",
    "figure3": "Figure 3. Logistic regression: each method's J0 over the instances, sorted.",
    "figure4": "Figure 4. Least squares with a ridge term.",
}


def _image(figure: Figure, caption: str) -> dict[str, Any]:
    data = base64.b64encode(style.render(figure, "png", dpi=130)).decode()
    return {"source": f"data:image/png;base64,{data}", "caption": caption, "width": round(100 * figure.get_figwidth())}


def _images(table: pd.DataFrame, parameters: list[str]) -> list[dict[str, Any]]:
    """One drawing to an image, so that a narrow screen can stack them."""
    drawings: dict[str, plots.Drawing] = {
        "Each solver's J0, sorted.": plots.draw_ordered,
        "Excess over the best J0, instance by instance.": plots.draw_by_instance,
        "Mean excess against time. A curve starts once all its runs have a point, and keeps their results.": (
            plots.draw_excess
        ),
        **({"Mean gap against time.": plots.draw_gap} if table.lower_bound.notna().any() else {}),
        "Performance profile of the time to reach the best J0.": plots.draw_profile,
        "Performance profile of the time to come within 1% of it.": plots.draw_rough_profile,
    }
    return [
        *(_image(plots.figure_of(table, draw), caption) for caption, draw in drawings.items()),
        *(_image(plots.sweep(table, name), f"Means against {name}.") for name in parameters),
    ]


def provenance(experiment: Experiment) -> pd.DataFrame:
    """A row for each machine and set of versions that contributed runs."""
    counts = Counter(json.dumps(run["provenance"]) for run in experiment.runs)
    rows = []
    for text, count in counts.items():
        described = json.loads(text)
        packages = ", ".join(f"{name} {version}" for name, version in described.pop("packages").items())
        rows.append({"runs": count, **described, "packages": packages})
    return pd.DataFrame(rows)


def _section(experiment: Experiment) -> dict[str, Any]:
    table, parameters = tables.runs(experiment), tables.swept(experiment)
    title, problem = experiment.config["title"] or experiment.name, [*parameters, "instance"]
    defaults = {name: plain(field.default) for name, field in Config.model_fields.items()}
    hashes = table.assign(fingerprint=[run["fingerprint"] for run in experiment.runs]).dropna(subset="fingerprint")
    days = sorted({run["finished"][:10] for run in experiment.runs})
    return {
        "name": experiment.name,
        "title": title,
        "settings": {
            name: value
            for name, value in experiment.config.items()
            if name != "solvers" and value != defaults.get(name)
        },
        "overview": overview.of_config(table),
        "incomplete": bool(experiment.missing),
        "notes": experiment.notes,
        "summary": tables.summary(table),
        "failures": table[table.status == "failed"][[*problem, "solver", "message"]],
        "remarks": table[(table.status != "failed") & (table.message != "")][["solver", "message"]].drop_duplicates(),
        "tracebacks": {run["traceback"]: run["label"] for run in experiment.runs if run["traceback"]},
        "images": _images(table, parameters),
        "details": {
            "Excess over the best J0, instance by instance": tables.by_problem(table, "excess", problem),
            "Excess over the optimum, where it is known": tables.by_problem(
                table, "excess_over_optimum", [*problem, "optimum"]
            ),
            "Sorted J0": tables.ordered_text(table),
            "Solvers and their options": pd.DataFrame(
                {
                    "label": run["label"],
                    "solver": run["solver"],
                    "options": json.dumps(run["options"]),
                    "time limit": run["time_limit"],
                }
                for run in experiment.runs
            ).drop_duplicates(),
            "Instance fingerprints (SHA-256)": hashes[[*problem, "fingerprint"]].drop_duplicates(),
        },
        "provenance": provenance(experiment),
        "days": " to ".join(dict.fromkeys((days[0], days[-1]))),
    }


def render(experiments: list[Experiment]) -> str:
    environment = Environment(loader=PackageLoader("brexbench.report", "."), autoescape=True, undefined=StrictUndefined)
    runs = paper.paper_runs(experiments)
    verdicts = claims.verdicts(runs)
    # The reader's own configs come before the bundled ones.
    ordered = sorted(experiments, key=lambda experiment: experiment.name in loading.bundled())
    return environment.get_template("page.html").render(
        sections=[_section(experiment) for experiment in ordered],
        verdicts=verdicts,
        tally=overview.of_claims(verdicts)
        if runs
        else "not tested, as the paper's methods have not run on its configs.",
        rules=claims.rules(runs),
        figures=[_image(figure, _CAPTIONS[name]) for name, figure in paper.figures(experiments).items()],
    )

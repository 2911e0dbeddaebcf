"""The report: one HTML page that needs no other file and runs no script."""

import base64
import json
from collections import Counter
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from brexbench.experiment.config import Config
from brexbench.experiment.records import plain
from brexbench.experiment.store import Experiment
from brexbench.report import claims, paper, plots, style, tables

_CAPTIONS = {
    "figure1": "Figure 1. The B-rex penalty in a wide and in a narrow box.",
    "figure2": "Figure 2. Least squares: each method's J0 over the instances, sorted.",
    "figure3": "Figure 3. Logistic regression: each method's J0 over the instances, sorted.",
    "figure4": "Figure 4. Least squares with a ridge term.",
}


def _image(figure: Figure, caption: str) -> dict[str, Any]:
    data = base64.b64encode(style.render(figure, "png", dpi=130)).decode()
    return {"source": f"data:image/png;base64,{data}", "caption": caption, "width": round(100 * figure.get_figwidth())}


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
    excess = table.assign(text=table.excess.map(tables.percent).mask(table.status == "failed", "failed"))
    excess = excess.pivot(index=problem, columns="solver", values="text")[table.solver.unique()]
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
        "summary": tables.summary(table),
        "failures": table[table.status == "failed"][[*problem, "solver", "message"]],
        "remarks": table[(table.status != "failed") & (table.message != "")][["solver", "message"]].drop_duplicates(),
        "images": [
            _image(plots.panel(table, title), "Each solver's J0, sorted."),
            _image(plots.comparison(table), "Excess over the best J0: instance by instance, and against time."),
            *(_image(plots.sweep(table, name), f"Means against {name}.") for name in parameters),
        ],
        "details": {
            "Excess over the best J0, instance by instance": excess.reset_index(allow_duplicates=True),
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
    return environment.get_template("page.html").render(
        verdicts=claims.verdicts(paper.paper_runs(experiments)),
        rules=claims.RULES,
        figures=[_image(figure, _CAPTIONS[name]) for name, figure in paper.figures(experiments).items()],
        sections=[_section(experiment) for experiment in experiments],
    )

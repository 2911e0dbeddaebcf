"""A program for the release at commit 95ea29d, which uses what that release added. Do not adapt it to a later one.

Run by that release in this folder, it wrote objects.pickle, outputs.json, the models, the checkpoints and the store.
"""

import contextlib
import csv
import io
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import brexbench
from brexbench.cli import main

rng = np.random.default_rng(0)
table = pd.DataFrame(rng.standard_normal((60, 5)).round(3), columns=list("abcde"))
table["site"] = np.tile(["east", "north", "west"], 20)
y = (table.a - table.c + 2 * (table.site == "north") + 0.5 * rng.standard_normal(60)).round(3)
labels = np.where(y + rng.standard_normal(60) > 0.5, "yes", "no")
counts, weights = rng.poisson(1 + 6 * table.a.abs()), 1 + np.arange(60) % 3
numbers = table.drop(columns="site")
A, b = rng.integers(-9, 10, (30, 22)), rng.integers(-30, 31, 30)
SEARCHES = {
    "exact": lambda **more: brexbench.solve(brexbench.Problem(A, b, "ls", 30.0, lower=-2, upper=2), "exact", **more),
    "bnb": lambda **more: brexbench.solve(brexbench.Problem(A, b > 0, "logistic", 1.0, 4.0), "bnb", **more),
    "select": lambda **more: brexbench.select(A, b, criterion="aic", prove_sizes=False, **more),
}
MODELS = {
    "select": "select table.csv --target y --drop label --drop count",
    "logistic": "select table.csv --target label --drop y --drop count --loss logistic --criterion aic",
    "solve": "solve table.csv --target y --drop label --drop count --intercept --max-nonzeros 2 --solver exact",
    "path": "path table.csv --target y --drop label --drop count --intercept --max-nonzeros 3",
}


def objects():
    problem = brexbench.Problem(numbers, y, max_nonzeros=2, keep=["e"], weights=weights, intercept=True)
    return {
        "problem": problem,
        "result": brexbench.solve(problem, "exact", threads=2),
        "path": brexbench.path(problem, max_nonzeros=2),
        "brex": brexbench.BRex(brexbench.Problem(numbers, labels, "logistic", 1.0, weights=weights)),
        "bic": brexbench.select(table, y, weights=weights, keep=["b"]),
        "cv": brexbench.select(table, labels, "logistic", "cv", folds=4, seed=1),
        "kl": brexbench.select(numbers.abs(), counts, "kl", "aic", background=0.5),
        "regressor": brexbench.BestSubsetRegressor(max_nonzeros=3).fit(table, y, sample_weight=weights),
        "classifier": brexbench.BestSubsetClassifier(criterion="aic").fit(table, labels),
        "limited": brexbench.L0Regressor(max_nonzeros=2, keep=["e"]).fit(numbers, y),
    }


def uses(made):
    """What can be had from these objects, whether they are new or unpickled."""
    problem, result = made["problem"], made["result"]
    out = {"problem": [brexbench.solve(problem, "swap").j0, problem.keep, problem.feature_names, repr(problem)]}
    out["result"] = [result.x, problem.j0(result.x, result.intercept), result.status, result.trace[-1].j0]
    out["path"] = [[model.support, model.loss, model.proved] for model in made["path"]]
    out["brex"] = [made["brex"].objective(np.full(5, 0.1)), made["brex"].prox(np.linspace(-1, 1, 5), 0.01)]
    for name in ("bic", "cv", "kl"):
        best, rows = made[name], numbers.abs() if name == "kl" else table
        out[name] = [best.chosen, best.x, best.intercept, best.size, best.score, best.status, best.criterion]
        out[name] += [best.predict(rows.head(3)), best.sizes[["size", "score"]].head(4).to_numpy(), best.max_nonzeros]
    for name, X, target in (("regressor", table, y), ("classifier", table, labels), ("limited", numbers, y)):
        model = made[name]
        out[name] = [model.predict(X.head(3)), model.coef_, model.support_, model.feature_names_in_]
        out[name] += [model.get_params()["max_nonzeros"], model.fit(X, target).score(X, target)]
    return json.loads(json.dumps(out, default=lambda array: array.tolist()))


def command(line):
    before, sys.argv, status = sys.argv, ["brexbench", *line.split()], 0
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            main()
    except SystemExit as stop:
        status = stop.code
    finally:
        sys.argv = before
    assert not status, line


def predictions(name):
    table.assign(y=y, label=labels, count=counts).to_csv("table.csv", index=False)
    command(f"predict {name}.json table.csv --output predictions.csv")
    rows = list(csv.DictReader(Path("predictions.csv").read_text(encoding="utf-8").splitlines()))
    return [float(row.get("probability", row["prediction"])) for row in rows[:5]]


def fitted(name):
    table.assign(y=y, label=labels, count=counts).to_csv("table.csv", index=False)
    command(f"{MODELS[name]} --output {name}.json")
    return predictions(name)


def resumed(name):
    found = SEARCHES[name](checkpoint=f"{name}.checkpoint")
    return [found.x.tolist(), found.status]


if __name__ == "__main__":
    made = objects()
    Path("objects.pickle").write_bytes(pickle.dumps(made))
    outputs = {"python": uses(made), "predictions": {name: fitted(name) for name in MODELS}, "resumed": {}}
    for name, search in SEARCHES.items():
        search(checkpoint=f"{name}.checkpoint", max_nodes=15)
        stopped = Path(f"{name}.checkpoint").read_bytes()
        outputs["resumed"][name] = resumed(name)
        Path(f"{name}.checkpoint").write_bytes(stopped)
    command("run config.yaml --out stored --jobs 1")
    Path("outputs.json").write_text(json.dumps(outputs) + "\n")

"""A program for release 0.1.0, which uses all that its manual lists. Do not adapt it to a later one.

Run by that release in this folder, it wrote the instances, objects.pickle and outputs.json.
"""

import contextlib
import csv
import io
import json
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

import brexbench
from brexbench.cli import main

rng = np.random.default_rng(0)
A = rng.standard_normal((40, 8))
y = A[:, :3] @ [1.0, -1.0, 0.5] + 0.3 * rng.standard_normal(40)
labels = np.where(y + rng.standard_normal(40) > 0, "yes", "no")
counts = rng.poisson(1 + 6 * np.abs(A[:, 0]))
OPTIONS = {
    "swap": {"seed": 1, "restarts": 5, "use_time_limit": False, "start": np.zeros(8)},
    "exact": {"seed": 1, "start": np.zeros(8), "local_search": False, "max_nodes": 10**5, "memory_mb": 100},
    "iht": {"step": "fixed", "tolerance": 1e-10, "max_iterations": 10**4},
    "fbs": {"generator": "power", "p": 1.5, "gamma_scale": 1.0, "relaxation": "box", "tolerance": 1e-10},
    "irl1": {"step": "backtracking", "tolerance": 1e-10},
    "bnb": {"max_nodes": 10**5, "memory_mb": 100},
}


def objects():
    problem = brexbench.Problem(A, y, "ls", 1.0, 0.1, -1.5, 1.5)
    shared = {"alpha": 0.05, "lambda2": 0.1, "upper": 9, "fit_intercept": True, "standardize": True, "time_limit": 60}
    shared |= {"solver": "exact", "solver_options": {"seed": 1}}
    return {
        "problem": problem,
        "sparse": brexbench.Problem(sparse.csc_array(abs(A)), counts, loss="kl", alpha=0.05, upper=9, background=0.5),
        "result": brexbench.solve(problem, "exact", 60),
        "path": brexbench.path(problem),
        "brex": brexbench.BRex(problem, generator="power", p=1.5),
        "regressor": brexbench.L0Regressor(lower=-9, **shared).fit(A, y),
        "classifier": brexbench.L0Classifier(None, lower=-9, **shared).fit(A, labels),
        "poisson": brexbench.L0PoissonRegressor(background=0.5, **shared).fit(abs(A), counts),
    }


def uses(made):
    """What can be had from these objects, whether they are new or unpickled."""
    problem, result, path, brex = (made[name] for name in ("problem", "result", "path", "brex"))
    out = {name: brexbench.solve(problem, name, time_limit=60, **options).x for name, options in OPTIONS.items()}
    out["problem"] = [
        problem.j0(result.x),
        problem.lambda0,
        problem.lambda2,
        problem.lower,
        problem.loss,
        repr(problem),
    ]
    out["sparse"] = brexbench.solve(made["sparse"], solver="exact").j0
    out["result"] = [result.support, result.j0, result.lower_bound, result.status, result.gap <= 1e-6, result.intercept]
    out["path"] = [[model.support, model.nonzeros, model.lambda0_min, model.loss] for model in list(path)[:4]]
    out["best"] = [path.best(max_nonzeros=2).x, path[0].lambda0_max > 1e300, len(path.results) == len(path.lambda0s)]
    x = np.linspace(-1, 1, 8) ** 3
    out["brex"] = [brex.prox(x, 0.01), brex.value(x), brex.beta(x), brex.objective(x), brex.weights(x), brex.exact]
    out["shape"] = [brex.eta, brex.kappa, brex.alpha, brex.gamma]
    for name, target in (("regressor", y), ("classifier", labels), ("poisson", counts)):
        model, X = made[name], abs(A) if name == "poisson" else A
        out[name] = [model.predict(X[:3]), model.coef_, model.intercept_, model.support_, model.lambda0_]
        out[name] += [model.result_.status, model.get_params()["alpha"], repr(model).partition("(")[0]]
        out[name] += [model.set_params(alpha=0.1).fit(X, target).score(X, target)]
    out["probabilities"] = [made["classifier"].predict_proba(A[:2]), made["classifier"].classes_]
    out["own"] = brexbench.Result(np.ones(2), 2.0, 1.0, "time_limit", 0.5, 3, 0.0, "mine").gap
    try:
        brexbench.Problem(A, y[:-1], lambda0=1)
    except brexbench.InputError as error:
        out["error"] = isinstance(error, ValueError)
    return json.loads(json.dumps(out, default=lambda array: array.tolist()))


def command(line):
    before, sys.argv, status = sys.argv, ["brexbench", *line.split()], 0
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            main()
    except SystemExit as stop:
        status = stop.code
    finally:
        sys.argv = before
    assert not status, line
    return printed.getvalue()


def rows(file):
    return list(csv.DictReader(Path(file).read_text(encoding="utf-8").splitlines()))


def solved(arguments):
    result = json.loads(command(f"solve {arguments} --json"))
    return {name: result[name] for name in ("x", "j0", "lower_bound", "status", "intercept")}


def commands():
    """The command line, in a folder that holds config.yaml and greedy.py."""
    np.savetxt("table.csv", np.c_[A, y], delimiter=",", header="a,b,c,d,e,f,g,h,yield", comments="")
    flags = "table.csv --target yield --loss ls --lambda2 0.1 --lower -5 --upper 5 --intercept --standardize"
    flags += " --solver exact --time-limit 60 --option seed=1 --encoding utf-8"
    out = {"solve": solved(f"{flags} --alpha 0.02 --output model.csv")}
    out["model"] = [[row["feature"], float(row["coefficient"])] for row in rows("model.csv")]
    command(f"path {flags} --lambda0 10,3,1 --max-nonzeros 3 --output path.csv")
    out["path"] = list(rows("path.csv")[0])
    command("run config.yaml --out out --instances 1 --seed 3 --time-limit 10 --jobs 1 --force --retry-failed")
    out["runs"] = [
        [row["solver"], float(row["j0"]), row["status"], row["nonzeros"]] for row in rows("out/config/runs.csv")
    ]
    out["columns"] = list(rows("out/config/runs.csv")[0])[:9]
    command("generate config.yaml --instance 0 --seed 3 --output again.npz")
    out["generated"] = [sorted(np.load("again.npz")), np.load("again.npz")["y"].tolist()]
    return out


if __name__ == "__main__":
    made = objects()
    brexbench.solve(made["problem"])  # so that the pickle holds whatever a solve leaves on a problem
    Path("objects.pickle").write_bytes(pickle.dumps(made))
    outputs = {"python": uses(made), "commands": commands()}
    for name in ("instance.npz", "instance.mat"):
        command(f"generate config.yaml --output {name}")
        outputs[name] = solved(f"{name} --solver exact")
    Path("outputs.json").write_text(json.dumps(outputs) + "\n")

"""A config's own metrics, and `rank_by`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import brexbench
from brexbench.bench.report import config_figures, latex
from brexbench.bench.report.summaries import COUNTS, Summary
from brexbench.bench.storage import store
from tests.bench.solvers import NO_RECIPE, write_data, write_solver, write_unboxed_config

METRICS = """
import numpy as np
def largest_error(x, x_true, problem):
    return abs(x - x_true).max()
def shrinkage(x, x_true, problem):
    return np.linalg.norm(x_true) - np.linalg.norm(x)
def precision(x, x_true, problem):
    return np.sum((x != 0) & (x_true != 0)) / np.sum(x != 0)
def raises(x, x_true, problem):
    return x[99]
def vector(x, x_true, problem):
    return x
"""
SHRINKAGE = {"name": "scores.py:shrinkage", "best": "highest"}


@pytest.fixture(autouse=True)
def files(in_this_process):
    Path("scores.py").write_text(METRICS)
    write_solver()
    write_solver("small", "return 0.5 * x")


def run(**fields):
    runs = brexbench.run(write_unboxed_config(**{"solvers": ["mine.py", "small.py"]} | fields), plots=False)
    return runs, store.experiments(Path("results"))[0]


def test_a_metric_scores_stored_solutions_and_follows_its_file():
    keys = run()[0].key
    stored = set(Path("results/small/store").iterdir())
    runs = run(metrics=["scores.py:largest_error"])[0]
    x, truth = (
        np.load("results/small/solutions.npz")["x"],
        [brexbench.generate("small.yaml", i)[1] for i in runs.instance],
    )
    assert runs.largest_error.tolist() == abs(x - truth).max(axis=1).tolist()
    Path("scores.py").write_text(METRICS.replace(".max()", ".max() * 2"))
    again = run(metrics=["scores.py:largest_error"])[0]
    assert again.largest_error.tolist() == (2 * runs.largest_error).tolist()
    assert again.key.equals(keys) and set(Path("results/small/store").iterdir()) == stored


@pytest.mark.parametrize(("rank_by", "winner"), [(None, "mine"), ("shrinkage", "small"), ("relative_error", "mine")])
def test_rank_by_leads_the_summary_the_latex_table_and_the_plots(rank_by, winner):
    experiment = run(metrics=[SHRINKAGE], rank_by=rank_by, sweep={"snr": [100, 1000]})[1]
    summary, heading = Summary(experiment), (rank_by or "excess").replace("_", " ")
    assert summary.winners == [winner] and heading in latex.of_config(summary).splitlines()[3]
    assert summary.main()[COUNTS][1] == ("2/0/0" if winner == "small" else "0/0/2")
    assert "shrinkage" in summary.recovery().measure.tolist()
    assert config_figures.optional(experiment)["sweep_snr"][0].axes[0].get_ylabel().startswith(heading)


def test_a_value_that_is_no_number_never_helps():
    solvers = ["mine.py", write_solver("zero", "return 0 * x")]
    summary = Summary(run(metrics=["scores.py:precision"], rank_by="precision", solvers=solvers)[1])
    assert summary.winners == ["mine"]
    assert summary.main()[["mean precision", COUNTS]].iloc[1].tolist() == ["n/a", "0/0/2"]


def test_exact_recoveries_tie_by_a_metric_of_the_coefficients():
    solvers = ["mine.py", write_solver("near", "return x * (1 + 1e-14)")]
    experiment = run(metrics=["scores.py:largest_error"], rank_by="largest_error", snr=np.inf, solvers=solvers)[1]
    assert Summary(experiment).winners == ["mine", "near"]


def test_the_regression_check_does_not_match_runs_by_their_metrics(brex):
    run(metrics=[SHRINKAGE])[0].to_csv("base.csv", index=False)
    pd.read_csv("base.csv").assign(shrinkage=7).to_csv("new.csv", index=False)
    assert "4 runs against the baseline: no change" in brex("compare", "base.csv", "new.csv")[1]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"metrics": ["scores.py:raises"]}, r"scores.py:raises raised IndexError.*line 10\), for a random x"),
        ({"metrics": ["scores.py:vector"]}, "should return one number"),
        ({"metrics": ["scores.py:largest"]}, "did you mean 'largest_error'"),
        ({"metrics": ["largest_error"]}, "FILE.py:FUNCTION"),
        ({"metrics": [SHRINKAGE | {"label": "j0"}]}, "already has a column"),
        ({"metrics": [SHRINKAGE, SHRINKAGE]}, "two are called 'shrinkage'"),
        ({"metrics": [SHRINKAGE], "rank_by": "shrinkge"}, "did you mean 'shrinkage'"),
        ({"rank_by": "j0", "tune": {"alpha": [0.1, 0.2]}}, "different problems"),
        (NO_RECIPE | {"data": "d1.npz", "rank_by": "support_f1"}, "no x_true"),
        (NO_RECIPE | {"data": "d1.npz", "rank_by": "test_error"}, "add `holdout"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(fields, message):
    write_data(1, noise=1)
    with pytest.raises(brexbench.InputError, match=message):
        run(**fields)
    assert not Path("results").exists()

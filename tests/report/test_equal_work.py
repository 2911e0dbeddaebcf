"""Verdicts for each node order, and at equal work."""

import pandas as pd
import pytest

from brexbench.experiment.planning import loading
from brexbench.report import claims, equal_work
from brexbench.report.style import DEPTH_FIRST


@pytest.fixture(autouse=True)
def speeds(tmp_path, monkeypatch):
    """On lr_k25, El0ps's 30 minutes are 18 s of best-first and 9 s of depth-first."""
    (table := tmp_path / "speeds.csv").write_text("config,order,ratio\nlr_k25,best,100\nlr_k25,depth,200\n")
    monkeypatch.setattr(equal_work, "TABLE", table)


def judged(number, traces, config="lr_k25", status="time_limit", limit=None):
    """By order, the strict verdict and the one at equal work. The relaxations end at 2, and IHT at 3."""
    traces = {"iht": [[0.1, 3, None]], "fbs": [[0.1, 2, None]], "irl1": [[0.1, 2, None]]} | traces
    rows = [
        {"instance": index, "solver": solver, "j0": trace[-1][1], "seconds": trace[-1][0], "trace": trace,
         "time_limit": limit or max(trace[-1][0], 1), "status": status if "bnb" in solver else "converged"}
        for index in range(20)
        for solver, trace in traces.items()
    ]  # fmt: skip
    table = claims.verdicts({config: pd.DataFrame(rows)})
    table = table[(table.claim == number) & (table.config == config)]
    return {row["BnB's order"]: (row["verdict"], row[claims.EQUAL_WORK]) for _, row in table.iterrows()}


def test_each_order_gets_its_own_verdict():
    traces = {"bnb": [[1, 4, 0], [20, 4, 0]], DEPTH_FIRST: [[1, 1, 0], [20, 1, 0]]}
    assert judged("5", traces) == {
        "best-first": (claims.TOO_SHORT, claims.FAILS),
        "depth-first": (claims.HOLDS, claims.HOLDS),
    }


@pytest.mark.parametrize(("found_after", "expected"), [(17.9, claims.HOLDS), (18.1, claims.FAILS)])
def test_only_what_bnb_held_in_time_counts(found_after, expected):
    assert judged("5", {"bnb": [[1, 4, 0], [found_after, 1, 0], [60, 1, 0]]}) == {
        "best-first": (claims.HOLDS, expected)
    }


@pytest.mark.parametrize(("proved_after", "expected"), [(17, claims.FAILS), (19, claims.HOLDS)])
def test_only_a_certificate_in_time_counts(proved_after, expected):
    traces = {"bnb": [[1, 1, 0], [proved_after, 1, 1]]}
    assert judged("3", traces, status="optimal", limit=60) == {"best-first": (claims.FAILS, expected)}


def test_no_verdict_from_a_short_run_a_last_point_alone_or_no_ratio():
    assert judged("5", {"bnb": [[1, 4, 0], [17, 4, 0]]})["best-first"][1] == claims.TOO_SHORT
    assert judged("5", {"bnb": [[60, 1, 0]]})["best-first"] == (claims.HOLDS, claims.NO_TRACE)
    assert judged("4", {"bnb": [[1, 4, 0], [60, 4, 0]]}, "ls_k25")["best-first"][1] == claims.NO_RATIO
    assert (equal_work.time_limit("lr_k25"), equal_work.time_limit("ls_k25")) == (18, 1800)


@pytest.mark.parametrize("config", ["ls_k25", "lr_k25", "ls_k25_ridge"])
def test_the_hard_configs_run_both_orders(config):
    entries = [entry for entry in loading.load(config).config.solvers if entry.name == "bnb"]
    assert [entry.options.get("order", "best") for entry in entries] == ["best", "depth"]

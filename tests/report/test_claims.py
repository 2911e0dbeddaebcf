"""From runs to verdicts."""

import pandas as pd
import pytest

from brexbench.experiment.planning import budgets
from brexbench.experiment.planning.reproduction import DEPTH_FIRST, NO_TIME_LIMIT
from brexbench.report import claims, overview
from brexbench.report.claims import FAILS, HOLDS, NOT_TESTED

# How BnB's runs ended. The budget is 1,000 nodes.
CERTIFIED = {"status": "optimal"}
SLOWLY = {"status": "optimal", "seconds": 5000}
BUDGET = {"status": "iteration_limit", "iterations": 1000, "max_nodes": 1000}
FEWER = {"status": "iteration_limit", "iterations": 999, "max_nodes": 999}
SHORT = {"status": "time_limit", "time_limit": 60}
LONG = {"status": "time_limit", "time_limit": 1800}


@pytest.fixture(autouse=True)
def budget(monkeypatch):
    monkeypatch.setattr(budgets, "nodes", lambda config, order: 1000 if "k25" in config else None)


def runs(j0, bnb, optimum=1.0, instances=20):
    """`j0` is that of IHT, FBS, IRL1, depth-first BnB and, if there is a fifth, best-first BnB."""
    usual = {"seconds": 0.1, "time_limit": NO_TIME_LIMIT, "status": "converged", "iterations": 10, "gap": 0.1}
    return pd.DataFrame(
        usual
        | {"instance": index, "solver": solver, "j0": value, "optimum": optimum, "certified_by": "exact"}
        | (bnb | {"order": "best" if solver == "bnb" else "depth"} if "bnb" in solver else {})
        for index in range(instances)
        for solver, value in zip(("iht", "fbs", "irl1", DEPTH_FIRST, "bnb"), j0, strict=False)
    )


def row(table, number, config):
    return table[(table.claim == str(number)) & (table.config == config)].iloc[0]


@pytest.mark.parametrize(
    ("number", "config", "arguments", "expected"),
    [
        (1, "lr_k7", ((3, 2, 2, 1), CERTIFIED), HOLDS),
        (1, "lr_k7", ((3, 2, 2, 1), SLOWLY), HOLDS),
        (1, "lr_k7", ((3, 2, 2, 1), SLOWLY | {"time_limit": 7200}), FAILS),
        (1, "lr_k7", ((3, 2, 2, 1), SHORT), NOT_TESTED),
        (1, "lr_k7", ((3, 2, 2, 1), LONG), FAILS),
        (1, "lr_k7", ((3, float("nan"), 2, 1), CERTIFIED), NOT_TESTED),
        (1, "lr_k7", ((3, 2, 2, 1), {"status": "refuted"}), FAILS),
        ("2a", "ls_k10", ((3, 1, 1, 2), SHORT), HOLDS),
        ("2a", "ls_k10", ((3, 1, 2, 2), SHORT), FAILS),
        ("2a", "ls_k10", ((3, 1, 1, 1), LONG, float("nan")), NOT_TESTED),
        ("2b", "ls_k10", ((3, 1, 1, 1), CERTIFIED), HOLDS),
        ("2b", "ls_k10", ((1, 1, 1, 1), CERTIFIED), FAILS),
        (3, "ls_k25", ((3, 2, 2, 1), BUDGET), HOLDS),
        (3, "ls_k25", ((3, 2, 2, 1), FEWER), NOT_TESTED),
        (3, "ls_k25", ((3, 2, 2, 1), SHORT), NOT_TESTED),
        (3, "ls_k25", ((3, 2, 2, 1), SHORT | {"iterations": 1001}), HOLDS),
        (3, "ls_k25", ((3, 2, 2, 1), LONG), HOLDS),
        (3, "ls_k25", ((3, 2, 2, 1), CERTIFIED), FAILS),
        (4, "ls_k25", ((3, 1, 1, 2), SHORT), NOT_TESTED),
        (4, "ls_k25", ((3, 1, 1, 2), BUDGET), HOLDS),
        (4, "ls_k25", ((3, 2, 2, 1), SHORT), FAILS),
        (5, "lr_k25", ((3, 2, 2, 1), SHORT), HOLDS),
        (5, "lr_k25", ((3, 2, 2, 4), SHORT), NOT_TESTED),
        (5, "lr_k25", ((3, 2, 2, 4), BUDGET), FAILS),
        (5, "lr_k25", ((2, 3, 3, 1), SHORT), FAILS),
        (6, "ls_k25_ridge", ((4, 2, 3, 1), SHORT), HOLDS),
        (6, "ls_k25_ridge", ((4, 3, 2, 1), SHORT), FAILS),
        (7, "ls_k25", ((4, 3, 2, 1), SHORT), HOLDS),
    ],
)
def test_verdicts(number, config, arguments, expected):
    assert row(claims.verdicts({config: runs(*arguments)}), number, config).verdict == expected


def test_depth_first_is_judged_and_best_first_stands_apart():
    both = {"lr_k25": runs((3, 2, 2, 1, 4), BUDGET)}
    shown = row(claims.verdicts(both), 5, "lr_k25")
    assert shown.verdict == HOLDS and "depth-first, had 1,000 nodes, which El0ps" in shown.basis
    apart = claims.with_best_first(both)
    assert apart[["claim", "verdict"]].to_numpy().tolist() == [["3", HOLDS], ["5", FAILS]]
    assert claims.with_best_first({"lr_k25": runs((3, 2, 2, 1), BUDGET)}).empty


def test_a_verdict_on_few_instances_says_so():
    table = claims.verdicts({"lr_k25": runs((3, 2, 2, 4), BUDGET, instances=2)})
    count, held, failed = overview.of_claims(table)
    assert "rests on 2" in row(table, 5, "lr_k25").basis and "do not have the paper's 20" in count
    assert "certifies nothing" in held and "BnB ends lowest" in failed and "BnB 4.0" in failed

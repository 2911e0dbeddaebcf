"""Curves against time, profiles, and what a figure shows."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from brexbench.bench.report import curves, optima, paper, style
from brexbench.bench.storage import store
from brexbench.io.figures import canvas, fonts


def test_a_run_has_the_empty_model_until_its_first_point():
    traces = [[[1, 30, None], [3, 10, 5]], [[2, 40, 10], [4, 20, 20]]]
    runs = pd.DataFrame(
        {"trace": traces, "best_known": [10, 20], "empty_j0": 100, "solver": "", "independent_draw": [0, 1]}
    )
    times = np.array([0.5, 1.5, 2.5, 3.5, 9])
    np.testing.assert_allclose(curves.mean_excess(runs, times), [np.nan, (2 + 4) / 2, (2 + 1) / 2, (0 + 1) / 2, 0])
    np.testing.assert_allclose(curves.mean_gap(runs, times), [np.nan, 1, (1 + 0.75) / 2, (0.5 + 0.75) / 2, 0.25])


def test_many_labels_have_distinct_looks():
    looks = style.styles(f"solver {number}" for number in range(60)).values()
    assert len({(look["color"], look["marker"]) for look in looks}) == 60


def test_a_profile_counts_the_time_from_which_a_run_stays_near_the_best():
    traces = [
        [[1, 12, None], [2, 10, None], [50, 10, None]],
        [[1, 10, None], [3, 11, None], [8, 10, None]],  # it left the best J0, and came back
        [[1, 10.05, None]],
        [],  # it failed
    ]
    table = pd.DataFrame(
        {"trace": traces, "best": 10.0, "problem": 0, "empty_j0": 100, "status": "", "failed_runs": [0, 0, 0, 1]}
    )
    assert curves.time_ratios(table, 1e-6).tolist() == [1, 4, np.inf, np.inf]
    assert curves.time_ratios(table, 0.01).tolist() == [2, 8, 1, np.inf]


def test_a_profile_needs_two_solvers_at_the_target():
    table = pd.DataFrame({"solver": ["swap", "fbs"], "excess": [0, 0.005]})
    assert curves.has_profile(table, 0.01) and not curves.has_profile(table, 1e-6)


def drawn(label):
    figure, (axes,) = canvas.new_figure()
    axes.set_title(label)
    with warnings.catch_warnings(record=True, action="always") as heard:
        return canvas.render(figure, "png", 50), canvas.render(figure, "pdf"), [str(item.message) for item in heard]


@pytest.mark.skipif(fonts._family_with("近") is None, reason="no installed font has Chinese")
def test_chinese_and_japanese_labels_are_drawn():
    (first, _, heard), (second, _, more) = drawn("近端"), drawn("かな")
    assert first != second and not heard + more


def test_labels_that_no_font_has_still_differ(monkeypatch):
    monkeypatch.setattr(fonts, "_family_with", lambda character: None)
    (first, _, heard), (second, _, _) = drawn("近端"), drawn("梯度")
    assert first != second and heard and all("Noto Sans CJK" in message for message in heard)


def test_a_run_leaves_its_plots_and_the_papers_panel_is_depth_first(brex):
    solvers = ("--solver", "bnb", "--solver", paper.DEPTH_FIRST)
    assert brex("run", "ls_k25_ridge", "--instances", 1, "--time-limit", 0.3, "--jobs", 1, *solvers)[0] == 0
    figures = paper.figures(store.experiments(Path("results")))
    for name, expected in (("figure4", ["depth"]), (paper.NODE_ORDER, ["best", "depth"])):
        names = [text.get_text().partition(" (")[0] for text in figures[name].axes[1].get_legend().get_texts()]
        assert names == [f"BnB, {order}-first" for order in expected]
    panel, strip = figures["figure4"].axes
    known = optima.read(optima.TABLE)["ls_k25_ridge", 0].j0  # which no run of this command need have reached
    assert strip.lines[0].get_ydata() == pytest.approx(100 * (panel.lines[0].get_ydata() / known - 1), abs=1e-4)
    expected = {f"{name}.{kind}" for name in ("panel", "progress", "profile") for kind in ("pdf", "png")}
    assert expected <= {file.name for file in Path("results/ls_k25_ridge").iterdir()}

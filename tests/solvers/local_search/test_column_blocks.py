"""Scores of columns are the same whether they are computed in blocks of columns or all at once."""

import numpy as np
import pytest
from scipy import sparse

from brexbench import Problem
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.solvers.local_search import column_blocks
from brexbench.solvers.local_search.fit import fit_point
from brexbench.solvers.local_search.moves import Neighbourhood


@pytest.mark.parametrize("loss", ["ls", "logistic"])
def test_blocks_of_columns_give_the_same_scores_as_the_whole_design(loss, monkeypatch):
    rng = np.random.default_rng(0)
    A = sparse.csc_array(rng.random((60, 230)) * (rng.random((60, 230)) < 0.3))
    design = Design(Problem(A, 1.0 * (rng.random(60) < 0.5), loss, 0.1, 1.0, -2, 2, intercept=True, keep=[7]))
    at = fit_point(design, np.isin(np.arange(231), [3, 120, 229]) * 0.1, Clock())

    scores = (
        lambda moves, fit, _: moves.best_change_by_column(fit),
        lambda moves, fit, _: moves.extreme_correlations(fit)[0],
    )
    wholes = [column_blocks.score_columns(score, design, at, lambda: Neighbourhood(design)) for score in scores]
    monkeypatch.setattr(column_blocks, "_BLOCK_WIDTH", 50)
    for score, whole in zip(scores, wholes, strict=True):
        assert column_blocks.score_columns(score, design, at, pytest.fail) == pytest.approx(whole, abs=1e-9)


def test_the_extreme_correlations_of_least_squares_are_those_of_the_refits():
    rng = np.random.default_rng(0)
    A, y, support = rng.standard_normal((30, 50)), rng.standard_normal(30), {3, 20, 41}
    design = Design(Problem(A, y, lambda0=0.1))
    models = [A[:, sorted(support - {dropped})] for dropped in (None, *support)]
    c = np.array([(y - B @ np.linalg.lstsq(B, y, rcond=None)[0]) @ A for B in models])
    at = fit_point(design, 1.0 * np.isin(np.arange(50), list(support)), Clock())
    highest, lowest = Neighbourhood(design).extreme_correlations(at)
    assert highest == pytest.approx(c.max(axis=0), abs=1e-8)
    assert lowest == pytest.approx(c.min(axis=0), abs=1e-8)

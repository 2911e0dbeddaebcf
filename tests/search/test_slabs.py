"""A very wide sparse design, asked a slab at a time, answers as it does whole."""

import numpy as np
import pytest
from scipy import sparse

from brexbench import Problem
from brexbench.model.design import Design
from brexbench.search.clock import Clock
from brexbench.search.local import slabs
from brexbench.search.local.fit import fit_point
from brexbench.search.local.moves import Neighbourhood


@pytest.mark.parametrize("loss", ["ls", "logistic"])
def test_slabs_give_the_merits_and_the_correlations_of_the_whole(loss, monkeypatch):
    rng = np.random.default_rng(0)
    A = sparse.csc_array(rng.random((60, 230)) * (rng.random((60, 230)) < 0.3))
    design = Design(Problem(A, 1.0 * (rng.random(60) < 0.5), loss, 0.1, 1.0, -2, 2, intercept=True, keep=[7]))
    at = fit_point(design, np.isin(np.arange(231), [3, 120, 229]) * 0.1, Clock())

    def question(moves, fit, _):
        return np.array([moves.merits(fit), *moves.correlations(fit)])

    whole = slabs.ask(question, design, at, lambda: Neighbourhood(design))
    assert whole[1] == pytest.approx(at.residual @ design.columns(np.arange(231)).T, abs=1e-9)
    monkeypatch.setattr(slabs, "_WIDTH", 50)
    assert slabs.ask(question, design, at, pytest.fail) == pytest.approx(whole, abs=1e-9)

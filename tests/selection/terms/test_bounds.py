import itertools

import numpy as np
import pytest

from brexbench import Problem
from brexbench.core import losses
from brexbench.core.design import Design
from brexbench.selection.terms import node_bound
from brexbench.selection.terms.bounds import independence, rank_curves
from brexbench.selection.terms.bounds.bases import Bases
from brexbench.selection.terms.bounds.ranks import RankCounter
from brexbench.selection.terms.bounds.table import ColumnTable
from brexbench.selection.terms.perturbations import Knapsack
from tests.oracles import terms as oracle
from tests.selection.terms.test_search import prepared

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("name", [name for name in losses.NAMES if losses.named(name).convex_inverse_curvature])
def test_an_inverse_curvature_that_is_said_to_be_convex_in_the_slope_is(name):
    z = np.linspace(0.01, 0.9, 50) if name in ("kl", "squared_hinge") else np.linspace(-6, 6, 50)
    u, curvature = np.empty((2, z.size))
    losses.evaluate(losses.named(name)(np.ones(z.size), background=0.5).kernel_data, z, u, curvature)
    assert np.diff(np.diff(1 / curvature) / np.diff(-u)).min() > -1e-6


@pytest.mark.parametrize("loss", ["ls", "logistic", "poisson", "squared_hinge"])
@pytest.mark.parametrize("kind", ["plain", "overlapping", "separated"])
def test_a_nodes_bound_holds_for_each_of_its_models_and_beats_the_full_fit(kind, loss):
    problem, labels = oracle.small_table(7, kind, loss, weights=True)
    design, terms = prepared(problem, labels)
    bases = Bases(ColumnTable(design, terms))
    bases.analyse(rounding=True)
    free = np.ones(terms.count, bool)
    ranks = RankCounter(bases).of(~free, free)
    found = [
        node_bound.compute(bases, bases.table.ordered(free), ranks, None, Knapsack(ranks.added, price, 99))
        for price in (0.3, 2.0, 20.0)
    ]
    assert max(one.linear.base + one.linear.increases.sum() - one.full for one in found) > 0.3
    for span in oracle.spans(problem, terms.members()):
        out = [g not in span.terms for g in range(terms.count)]
        assert span.size >= ranks.added[list(span.terms)].sum()
        for one in found:
            assert max(one.full, one.linear.base + one.linear.increases[out].sum()) <= span.loss + 1e-9


def test_the_curves_lie_below_every_choice_of_terms_and_are_exact_for_single_columns():
    rng = np.random.default_rng(0)
    choices = np.array(list(itertools.product([False, True], repeat=6)))
    for ranks in (np.ones(6, int), rng.integers(1, 4, 6)):
        gains = rng.exponential(size=6)
        whole, without, within = rank_curves.curves(5.0, gains, ranks, 9)
        for room in range(9):
            loss = np.where(choices @ ranks <= room, 5 + ~choices @ gains, np.inf)
            least = [loss.min(), *(loss[side].min() for side in (*~choices.T, *choices.T))]
            bounds = np.array([whole[room], *without[:, room], *within[:, room]])
            assert (bounds <= least).all()
            assert ranks.max() > 1 or bounds == pytest.approx(least)


@pytest.mark.parametrize("closeness", [1.0, 1e-3, 1e-6, 1e-10, 0.0])
def test_the_least_singular_value_is_bounded_from_below(closeness):
    A = np.random.default_rng(0).integers(-9, 9, (40, 5)).astype(float)
    A[:, 4] = A[:, 0] + A[:, 1] + closeness * A[:, 4]
    design = Design(Problem(A, np.ones(40), lambda0=1.0))
    table = ColumnTable(design, design.terms)
    sigma = independence.least_singular(table, A.T @ A, lambda: A.T, np.ones(40), np.zeros(5))
    true = np.linalg.svd(A / np.linalg.norm(A, axis=0), compute_uv=False)[-1] * (closeness > 0)
    assert true / 300 <= sigma <= true

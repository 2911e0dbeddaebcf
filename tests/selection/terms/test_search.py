import math
from fractions import Fraction

import numpy as np
import pytest

from brexbench import InputError, Problem
from brexbench.core.clock import Clock
from brexbench.core.design import Design
from brexbench.core.terms import Terms
from brexbench.selection.terms import rank_analysis, search
from brexbench.selection.terms.bounds.bases import Bases
from brexbench.selection.terms.bounds.table import ColumnTable
from brexbench.selection.terms.models import Models
from brexbench.selection.terms.ranking import Ranking
from brexbench.solvers.exact import Options
from brexbench.solvers.search.goal import Goal
from brexbench.solvers.search.running import Control
from tests.oracles import terms as oracle

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LOSSES = ("ls", "logistic", "poisson", "ls", "squared_hinge", "kl", "logistic")


def prepared(problem, labels):
    return Design(problem), Terms.of(len(labels), problem.keep, problem.intercept, labels)


def random_case(seed):
    rng = np.random.default_rng(seed)
    loss = LOSSES[seed % len(LOSSES)]
    switches = ("weights", "keep", "sparse") if loss == "kl" else ("weights", "keep", "sparse", "offset", "box")
    settings = {name: True for name in switches if rng.random() < 0.2}
    for name, value in (("lambda2", 0.5), ("intercept", False), ("standardize", False)):
        if rng.random() < 0.15:
            settings[name] = value
    goal = str(rng.choice(["aic", "bic", "size", "uneven"]))
    return seed, oracle.KINDS[seed % len(oracle.KINDS)], loss, goal, int(rng.choice([1, 4])), settings


def goal_for(name, design, seed):
    if name == "size":
        return Goal(np.ones(4), np.zeros(4), 1e-9, absolute=1e-7)
    if name == "uneven":
        rng = np.random.default_rng(seed)
        return Goal(rng.uniform(1, 1.3, design.n_columns), rng.uniform(0.1, 5, design.n_columns))
    price = 2.0 if name == "aic" else math.log(design.n_rows)
    costs = price * np.arange(min(design.n_columns, design.n_rows - 3) + 1)
    if design.loss.quadratic:
        return Goal(np.exp(costs / design.n_rows), 0 * costs, design.loss.noise(), 5e-7 / design.n_rows)
    return Goal(np.ones(costs.size), costs / 2, 0.0, 0.0, 2.5e-7)


def check_against_enumeration(seed, kind, loss, goal, count, settings):
    problem, labels = oracle.small_table(seed, kind, loss, **settings)
    design, terms = prepared(problem, labels)
    goal = goal_for(goal, design, seed)
    spans = oracle.spans(problem, terms.members())
    values = sorted(goal.value(span.loss, span.size) for span in spans if span.size <= goal.max_support)
    bounds = []
    clock = Clock(callback=lambda point: bounds.append(point.lower_bound))
    ranked = search.best_models(design, terms, goal, count, Control(clock, Options(local_search=False)))
    slack = 2e-6 * (1 + values[0])
    assert max(bounds) <= values[0] + (1e-7 if kind == "collinear" else 1e-9) * (1 + values[0]), (bounds, values[0])
    assert rank_analysis.loss_bound(design, Clock()) <= min(span.loss for span in spans) + slack / 100
    found = [goal.value(model.loss, model.size) for model in ranked.models]
    for model in ranked.models:
        assert oracle.loss_at(problem, *design.to_user(model.x)) == pytest.approx(model.loss, rel=1e-6, abs=1e-6)
        span = min((span for span in spans if span.terms >= set(model.terms)), key=lambda span: len(span.terms))
        assert model.size == span.size
        assert set(terms.owner[np.flatnonzero(model.x)]) <= {-1, *model.terms}
        if not (problem.lambda2 or np.isfinite([problem.lower, problem.upper]).any()):
            assert len(model.terms) == span.fewest
    held_at_zero = (problem.lower == 0).any()  # such a term makes no new model
    if not held_at_zero:
        assert found == pytest.approx(values[:count], abs=slack), (found, values[:count])
    if not held_at_zero or (np.diff(goal.cost) >= 0).all():
        assert found[0] == pytest.approx(values[0], abs=slack), (found[0], values[0])
        assert ranked.proved == len(found), (ranked.proved, ranked.lower_bound, found)


@pytest.mark.parametrize("seed", range(56))
def test_the_best_models_are_those_of_enumeration(seed):
    check_against_enumeration(*random_case(seed))


def best(problem, labels, count=1, clock=None, rounding=True, **options):
    design, terms = prepared(problem, labels)
    goal = goal_for("bic", design, 0)
    terms.by_rank = rounding
    return search.best_models(design, terms, goal, count, Control(clock or Clock(), Options(**options)))


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("loss", ["ls", "logistic", "poisson"])
def test_losses_and_ranks_are_those_of_statsmodels(loss):
    sm = pytest.importorskip("statsmodels.api")
    problem, labels = oracle.small_table(3, "overlapping", loss, offset=True)
    family = {"ls": sm.families.Gaussian, "logistic": sm.families.Binomial, "poisson": sm.families.Poisson}[loss]()
    for model in best(problem, labels, 12).models:
        A = np.column_stack([np.ones(problem.y.size), problem.A[:, np.isin(labels, model.terms)]])
        fit = sm.GLM(problem.y, A, family, offset=problem.offset).fit(tol=1e-12)
        assert (2 * model.loss, model.size) == (pytest.approx(fit.deviance, abs=1e-6), fit.df_model)


@pytest.mark.parametrize("kind", ["nested", "overlapping", "rounded", "dummies"])
def test_the_answer_does_not_depend_on_the_order_of_rows_columns_or_levels(kind):
    problem, labels = oracle.small_table(1, kind, "ls")
    expected = [set(model.terms) for model in best(problem, labels, 8).models]
    rng = np.random.default_rng(0)
    for _ in range(3):
        A = problem.A.copy()
        for label in np.flatnonzero(np.bincount(labels) > 1):  # another level is left out
            A[:, labels.index(label)] = 1 - A[:, np.equal(labels, label)].sum(axis=1)
        rows, columns = rng.permutation(len(A)), rng.permutation(len(labels))
        moved = np.array(labels)[columns].tolist()
        names = list(dict.fromkeys(moved))
        shuffled = Problem(A[rows][:, columns], problem.y[rows], lambda0=1.0, intercept=True, standardize=True)
        assert [{names[g] for g in model.terms} for model in best(shuffled, moved, 8).models] == expected


def named(ranked):
    return [
        (column, dict(zip(others, factors, strict=True)), "recomputed" if left else "exact")
        for column, others, factors, left in ranked.relations
    ]


def test_relations_up_to_rounding_are_named_and_never_fitted():
    problem, labels = oracle.small_table(0, "rounded", "ls")
    ranked = best(problem, labels, 64)
    assert named(ranked) == [(2, {0: 1, 1: -1}, "recomputed"), (3, {0: Fraction(9, 5), len(labels): 32}, "recomputed")]
    assert max(np.abs(model.x).max() for model in ranked.models) < 100
    assert not best(problem, labels, rounding=False).relations


def test_an_exact_relation_with_awkward_factors_is_found():
    a, b, c = np.random.default_rng(0).integers(-99, 99, (3, 30)).astype(float)
    A = np.column_stack([100_003 * a, 70_001 * b, 90_007 * a + 50_021 * b + 7, c])
    ranked = best(Problem(A, a + b + c / 9 + np.cos(c), lambda0=1.0, intercept=True), range(4), rounding=False)
    assert named(ranked) == [(2, {0: Fraction(90_007, 100_003), 1: Fraction(50_021, 70_001), 4: 7}, "exact")]
    assert ranked.proved == 1


def exact_loss(A, y):
    """The least squares fit with an intercept, in fractions."""
    vectors = [np.array(list(map(Fraction, column.tolist()))) for column in (np.ones(y.size), *A.T, y)]
    for i, pivot in enumerate(vectors[:-1]):
        pivot = vectors[i]
        if pivot @ pivot:
            vectors[i + 1 :] = [v - pivot * (v @ pivot / (pivot @ pivot)) for v in vectors[i + 1 :]]
    return float(vectors[-1] @ vectors[-1] / 2)


@pytest.mark.parametrize("kind", ["rounded", "collinear", "nested"])
def test_the_full_fit_is_bounded_as_exact_arithmetic_would_fit_it(kind):
    problem, _ = oracle.small_table(2, kind, "ls")
    exact = exact_loss(problem.A, problem.y)
    assert exact * (1 - 1e-6) <= rank_analysis.loss_bound(Design(problem), Clock()) <= exact


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_full_fit_is_bounded_under_separation(loss, seed):
    problem, labels = oracle.small_table(seed, "separated", loss)
    least = oracle.least_loss(problem, np.arange(len(labels)))
    assert 1 < least - 1e-7 <= rank_analysis.loss_bound(Design(problem), Clock()) <= least


def test_the_smallest_exact_fit_wins():
    problem, labels = oracle.small_table(0, "nested", "ls")
    y = problem.A[:, np.equal(labels, 1)] @ [1.0, 5.0]
    ranked = best(Problem(problem.A, y, lambda0=1.0, intercept=True), labels)
    assert (ranked.models[0].terms, ranked.models[0].size, ranked.proved) == ((1,), 2, 1)


@pytest.mark.parametrize("loss", ["ls", "poisson"])
def test_stepwise_search_finds_the_best_model_of_each_rank(loss):
    problem, labels = oracle.small_table(4, "overlapping", loss)
    design, terms = prepared(problem, labels)
    spans = oracle.spans(problem, terms.members())
    least = {size: min(span.loss for span in spans if span.size == size) for size in range(6)}
    found = {model.size: model for model in search.by_size(design, terms, 5, Clock())}
    assert {size: model.loss for size, model in found.items()} == pytest.approx(least)


def hard(rows=60, columns=22):
    rng = np.random.default_rng(5)
    A = rng.standard_normal((rows, columns)) + 2 * rng.standard_normal((rows, 1))
    y = A[:, :12] @ rng.standard_normal(12) / 3 + rng.standard_normal(rows)
    return Problem(A, y, lambda0=1.0, intercept=True), list(range(columns))


def test_a_search_that_is_cut_short_or_short_of_memory_is_still_right():
    full = best(*hard(), 3)
    cramped = best(*hard(), 3, memory_mb=1e-3)
    assert full.proved == cramped.proved == 3
    assert [model.terms for model in cramped.models] == [model.terms for model in full.models]
    for status, ranked in (
        ("iteration_limit", best(*hard(), max_nodes=2)),
        ("time_limit", best(*hard(), clock=Clock(0.0))),
        ("stopped", best(*hard(), clock=Clock(callback=lambda point: point.lower_bound > 1))),
    ):
        assert (ranked.status, ranked.proved) == (status, 0)
        assert ranked.lower_bound < full.lower_bound


def test_a_start_is_the_first_model():
    expected = best(*hard()).models[0]
    start = np.isin(np.arange(22), expected.terms) * 1.0
    assert best(*hard(), start=start, max_nodes=0, local_search=False).models[0].terms == expected.terms
    with pytest.raises(InputError, match="start: should have shape"):
        best(*hard(), start=[1.0])


def test_far_more_columns_than_rows_end_at_once_with_the_reason():
    ranked = best(*hard(15, 60))
    assert (ranked.proved, ranked.nodes) == (0, 0)
    assert "more columns than rows" in ranked.message


def test_a_cluster_is_refused_by_name():
    with pytest.raises(InputError, match="scheduler: "):
        best(*hard(), scheduler="local")


def test_a_short_duration_between_late_times_is_their_difference():
    rng = np.random.default_rng(0)
    start = np.round(1.7e9 + rng.uniform(0, 1e6, 50), 3)
    duration = np.round(rng.exponential(5, 50), 3)
    A = np.column_stack([start, np.round(start + duration, 3), duration])
    ranked = best(Problem(A, duration + rng.standard_normal(50), lambda0=1.0, intercept=True), range(3), 8)
    assert named(ranked) == [(2, {0: -1, 1: 1}, "recomputed")]
    assert (ranked.models[0].terms, max(model.size for model in ranked.models)) == ((2,), 2)


def test_a_better_fit_of_listed_terms_takes_their_place():
    design, terms = prepared(*hard())
    models = Models(Bases(ColumnTable(design, terms)))
    ranking = Ranking(models, goal_for("aic", design, 0), 2)
    fitted = models.fit(models.mask([0]))
    for loss in (2 * fitted.loss, fitted.loss, 3 * fitted.loss):
        ranking.offer(fitted._replace(loss=loss))
    assert [model.loss for model in ranking.best] == [fitted.loss]

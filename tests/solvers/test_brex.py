"""The B-rex penalty β against its definition as a supremum, and its proximal operator against a grid search."""

import warnings
from unittest import mock

import numpy as np
import pytest
from scipy.special import lambertw, xlogy

from brexbench import BRex, InputError, Problem, solve
from brexbench.solvers.brex import methods
from tests.oracles.small import enumerate_minimum, small_problem, smooth

SIGNED = [{"generator": "power", "p": p} for p in (2, 1.5, 1.1)]
POSITIVE = [{"generator": "entropy"}, {"generator": "kl"}, {"generator": "kl", "c": 2.0, "b": 0.1}]
CASES = [(g, box) for g in SIGNED for box in ((-4, 4), (-0.4, 0.4), (-0.3, 4), (-0.5, 0), (-np.inf, np.inf))]
CASES += [(g, box) for g in SIGNED + POSITIVE for box in ((0, 4), (0, 0.3), (0, np.inf))]
LAMBDA0, CURVATURE = 0.7, 2.25


def repeated(size, box, **options):
    """Return a BRex with the same one-dimensional penalty in each of `size` coordinates."""
    return BRex(Problem(np.full((1, size), 1.5), [1.0], "ls", LAMBDA0, 0, *box), **options)


def psi(x, generator, p=2, c=1, b=1):
    """Return the generator for γ = 1, with its first and second derivatives."""
    with np.errstate(divide="ignore"):
        if generator == "power":
            return abs(x) ** p / (p * (p - 1)), np.sign(x) * abs(x) ** (p - 1) / (p - 1), abs(x) ** (p - 2.0)
        if generator == "entropy":
            return xlogy(x, x) - x + 1, np.log(x), 1 / x
    return x + b - c * np.log(x + b), 1 - c / (x + b), c / (x + b) ** 2


def box_grid(box, points):
    return np.unique(np.append(np.linspace(max(box[0], -6), min(box[1], 6), points), 0.0))


@pytest.mark.parametrize(("options", "box"), CASES)
def test_beta_is_the_supremum(options, box):
    x = box_grid(box, 601)
    brex = repeated(x.size, box, **options)
    # α − d(x, z) is an affine function minus ψ(x). Its slope ψ′(z) ranges over the line, or up to γ for kl; where
    # that limit binds, the closed form continues it.
    values, slopes = brex.gamma[0] * psi(x, **options)[0], np.sinh(np.linspace(-7, 7, 8001))
    ceiling = LAMBDA0 * (x != 0) + values
    offsets = (ceiling - slopes[:, None] * x).min(axis=1)
    supremum = (offsets[:, None] + slopes[:, None] * x).max(axis=0) - values
    assert brex.beta(x) == pytest.approx(supremum, abs=3e-3)
    for side, sign in enumerate((-1, 1)):
        inner = (sign * x > 0) & (sign * x <= sign * brex.eta[side][0])
        formula = values[x == 0] - values + brex.kappa[side][0] * x
        assert brex.beta(x)[inner] == pytest.approx(formula[inner], abs=1e-9)


@pytest.mark.filterwarnings("ignore:the relaxation is not exact")
@pytest.mark.parametrize("relaxation", ["box", "clipped"])
@pytest.mark.parametrize(("options", "box"), CASES)
def test_prox_and_weights_against_a_grid(options, box, relaxation):
    grid, points = box_grid(box, 20_001), np.linspace(-4.5, 4.5, 181)
    beta = repeated(grid.size, box, relaxation=relaxation, **options).beta(grid)
    brex = repeated(points.size, box, relaxation=relaxation, **options)
    for step in (0.01, 0.2, 1 / CURVATURE, 1, 30):
        found = brex.prox(points, step)
        lowest = (beta + (grid - points[:, None]) ** 2 / (2 * step)).min(axis=1)
        assert np.all(brex.beta(found) + (found - points) ** 2 / (2 * step) <= lowest + 1e-10)
    inside = np.clip(points / 4, *box)
    minus, plus = (np.minimum(weights, 1e9)[:, None] for weights in brex.weights(inside))

    def weighted(v):
        return minus * np.maximum(-v, 0) + plus * np.maximum(v, 0)

    assert np.all(brex.beta(inside)[:, None] + weighted(grid) - weighted(inside[:, None]) >= beta - 1e-9)
    smooth_here = (abs(inside) > 1e-3) & (inside > box[0] + 1e-6) & (inside < box[1] - 1e-6)
    nudge = 1e-7 * smooth_here
    derivative = abs(brex.beta(inside + nudge) - brex.beta(inside - nudge)) / 2e-7
    assert np.where(inside > 0, plus[:, 0], minus[:, 0])[smooth_here] == pytest.approx(
        derivative[smooth_here], abs=1e-5
    )


@pytest.mark.parametrize(("options", "box"), CASES)
def test_gamma_is_the_smallest_exact_value(options, box):
    brex = repeated(1, box, **options)
    end, alpha = max(-brex.eta[0][0], brex.eta[1][0]), brex.alpha[1][0]
    assert brex.exact and brex.gamma[0] * psi(end, **options)[2] == pytest.approx(CURVATURE)
    value, slope, _ = psi(alpha, **options)
    assert brex.gamma[0] * (psi(np.float64(0), **options)[0] - value + slope * alpha) == pytest.approx(LAMBDA0)


def test_the_kl_threshold_matches_lamberts_w():
    brex = repeated(1, (0, 9), generator="kl", c=2, b=0.5)
    assert brex.alpha[1][0] == pytest.approx(0.5 / -lambertw(-np.exp(-1 - LAMBDA0 / (2 * brex.gamma[0]))).real - 0.5)


@pytest.mark.parametrize("options", [{"gamma_scale": 0.5}, {"relaxation": "clipped"}])
def test_an_inexact_relaxation_gives_a_warning(options):
    with pytest.warns(UserWarning, match="not exact"):
        assert not repeated(1, (-0.1, 0.1), **options).exact


def test_a_larger_gamma_and_clipping_in_a_wide_box_stay_exact():
    with warnings.catch_warnings(action="error"):
        assert repeated(1, (-9, 9), gamma_scale=2, relaxation="clipped").exact


@pytest.mark.parametrize(
    ("options", "message"), [({"generator": "entropy"}, "domain"), ({"p": 1}, "p: should be greater than 1")]
)
def test_an_unsuitable_generator_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        repeated(1, (-1, 1), **options)


def test_irl1_warns_that_it_cannot_leave_zero_with_the_entropy_generator():
    with pytest.warns(UserWarning, match="cannot leave 0"):
        assert not solve(Problem(np.eye(2), [3, 3], "ls", 0.1, lower=0), "irl1", generator="entropy").x.any()


@pytest.mark.parametrize("loss", ["ls", "logistic", "kl"])
@pytest.mark.parametrize("options", SIGNED[:2] + POSITIVE)
@pytest.mark.parametrize("seed", range(4))
def test_the_relaxation_lies_below_j0_and_has_the_same_minimum(loss, options, seed):
    rng = np.random.default_rng(seed)
    A, upper = rng.random((6, 2)), (0.3, 3)[seed % 2]
    y = {"ls": A @ [1, 0.4], "logistic": np.arange(6) > 0, "kl": rng.poisson(A @ [3, 1] + 1)}[loss]
    lower = -upper / 2 if options in SIGNED and loss != "kl" else 0
    problem = Problem(A, y, loss, None, 0.1, lower, upper, alpha=(0.02, 0.2)[seed // 2])
    brex, axis = BRex(problem, **options), box_grid((lower, upper), 25)
    points = np.array([*np.array(np.meshgrid(axis, axis)).reshape(2, -1).T, solve(problem, "exact").x])
    relaxed = np.array([brex.objective(x) for x in points])
    plain = [smooth(loss, A @ x, problem.y)[0] + 0.05 * x @ x + problem.lambda0 * np.count_nonzero(x) for x in points]
    assert np.all(relaxed <= np.array(plain) + 1e-10)
    assert relaxed.min() == pytest.approx(enumerate_minimum(problem), rel=1e-6)


@pytest.mark.filterwarnings("ignore:with the entropy")
@pytest.mark.parametrize("loss", ["ls", "logistic", "kl"])
@pytest.mark.parametrize("solver", ["fbs", "irl1"])
@pytest.mark.parametrize("seed", range(12))
def test_descent_never_raises_the_relaxed_objective(loss, solver, seed):
    problem = small_problem(seed, loss)
    choices = SIGNED if problem.lower.any() else SIGNED + POSITIVE
    options = choices[seed % len(choices)]
    brex = BRex(problem, **options)
    values = [brex.objective(0 * problem.lower.clip(min=0))]
    for limit in (*range(1, 15), *range(15, 400, 25)):
        values.append(brex.objective(solve(problem, solver, max_iterations=limit, **options).x))
    if solver == "fbs":
        assert np.all(np.diff(values) <= 1e-10 * values[0])
    else:
        # Inner steps lower the surrogate, which bounds JΨ by its value at the last reweighting.
        ends = reweighting_values(problem, brex, options)
        assert np.all(np.diff(ends) <= 1e-10 * values[0]) and max(values) <= values[0] * (1 + 1e-10)


def reweighting_values(problem, brex, options):
    """Return the relaxed objective at each reweighting of `irl1`, and at its result."""
    values, original = [], methods.majorant

    def spy(beta, x):
        values.append(brex.objective(x))
        return original(beta, x)

    with mock.patch.object(methods, "majorant", spy):
        result = solve(problem, "irl1", max_iterations=20_000, **options)
    return [*values, brex.objective(result.x)]

"""A user's Generator and Penalty, against their definitions on a grid and against the built-in generators."""

import runpy

import numpy as np
import pytest

from brexbench import BRex, Generator, InputError, Penalty, Problem, solve
from brexbench.core.errors import ExactnessWarning
from tests.conftest import ROOT

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "robust" / "robust.py"))
COSH = Generator(np.cosh, np.sinh, np.cosh)
GENERATORS = {
    "cosh": COSH,
    "asymmetric": Generator(np.exp, np.exp, np.exp),
    "oscillating": Generator(
        lambda x: x * x - 1.8 * np.sin(9 * x) / 81,
        lambda x: 2 * x - 0.2 * np.cos(9 * x),
        lambda x: 2 + 1.8 * np.sin(9 * x),
    ),
    "bounded distance": Generator(
        lambda x: np.hypot(1, x), lambda x: x / np.hypot(1, x), lambda x: np.hypot(1, x) ** -3
    ),
}
BOXES = {"wide": (-4, 4), "narrow": (-0.3, 0.5), "mixed": (-0.2, 4), "positive": (0, 4), "negative": (-0.4, 0)}
# Each built-in generator's options, and the same function as a user's.
TWINS = [
    ({}, Generator(lambda x: x * x / 2, lambda x: x, lambda x: 1)),
    (
        {"p": 1.5},
        Generator(lambda x: abs(x) ** 1.5 / 0.75, lambda x: 2 * np.sign(x) * abs(x) ** 0.5, lambda x: abs(x) ** -0.5),
    ),
    ({"generator": "entropy"}, Generator(lambda x: x * np.log(x) - x + 1, np.log, lambda x: 1 / x)),
    (
        {"generator": "kl"},
        Generator(lambda x: x + 1 - np.log(x + 1), lambda x: 1 - 1 / (x + 1), lambda x: (x + 1) ** -2),
    ),
]


def copies(n, box):
    """A problem with n equal columns of curvature 2, so that one call evaluates β at n points."""
    return Problem(np.ones((2, n)), [1.0, 2.0], lambda0=1.0, lower=box[0], upper=box[1])


def regression(unit=1.0, **settings):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 12)) * rng.uniform(0.5, 2, 12)
    return Problem(A / unit, A[:, [1, 4, 7]] @ [1, -1, 0.4] + 0.5 * rng.standard_normal(30), lambda0=1.5, **settings)


@pytest.fixture(scope="module", params=[(name, box) for name in GENERATORS for box in BOXES], ids=" ".join)
def case(request):
    generator, box = GENERATORS[request.param[0]], BOXES[request.param[1]]
    x = np.union1d(np.linspace(*box, 600), [0.0])
    return generator, x, BRex(copies(x.size, box), generator)


def test_beta_is_the_supremum_of_its_definition(case):
    """β(x) is the largest a − D(x, z) over the pairs (a, z) for which a − D(·, z) is below the ℓ0 term in the box.

    As D(x, z) is ψ(x) minus a line, β + ψ is the convex envelope of the ℓ0 term plus ψ, found here from slopes.
    """
    generator, x, brex = case
    psi = brex.gamma[0] * generator.psi(x)
    heights = (x != 0) + psi
    slopes = np.append(np.diff(heights) / np.diff(x), (heights - heights[x == 0])[x != 0] / x[x != 0])
    lines = slopes[:, None] * x
    envelope = (lines + (heights - lines).min(axis=1, keepdims=True)).max(axis=0)
    assert brex.beta(x) == pytest.approx(envelope - psi, abs=1e-3)


def test_gamma_is_the_smallest_that_is_exact(case):
    generator, _, brex = case
    between = np.linspace(brex.eta[0][0], brex.eta[1][0], 20001)
    assert brex.gamma[0] * generator.second_derivative(between).min() == pytest.approx(2, rel=1e-5)


def test_the_prox_has_the_lowest_objective_on_the_grid(case):
    _, x, brex = case
    targets = np.linspace(-3, 3, x.size)
    for step in (0.03, 0.2, 0.45, 3.0):
        v = brex.prox(targets, step)
        lowest = (step * brex.beta(x) + (x - targets[:, None]) ** 2 / 2).min(axis=1)
        assert (step * brex.beta(v) + (v - targets) ** 2 / 2 <= lowest + 1e-9).all()


def test_the_weights_give_a_majorant_that_touches_beta(case):
    _, x, brex = case
    beta = brex.beta(x)
    minus, plus = brex.weights(x)
    lines = minus[:, None] * np.maximum(-x, 0) + plus[:, None] * np.maximum(x, 0)
    assert (lines + (beta - lines.diagonal())[:, None] >= beta - 1e-9).all()


@pytest.mark.parametrize("upper", [0.1, np.inf])
@pytest.mark.parametrize(("options", "twin"), TWINS)
def test_our_generators_written_by_a_user(options, twin, upper):
    lower = 0 if "generator" in options else -0.25
    problem = regression(lower=lower, upper=upper, intercept=True)
    ours, theirs = BRex(problem, **options), BRex(problem, twin)
    x = np.clip(np.linspace(-0.3, 0.4, 12), lower, upper)
    for name in ("gamma", "eta", "kappa"):
        assert np.array(getattr(theirs, name)) == pytest.approx(np.array(getattr(ours, name)), rel=1e-8)
    assert theirs.beta(x) == pytest.approx(ours.beta(x), rel=1e-8)
    assert theirs.prox(x, 0.01) == pytest.approx(ours.prox(x, 0.01), rel=1e-7)
    assert np.array(theirs.weights(x)) == pytest.approx(np.array(ours.weights(x)), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("solver", ["fbs", "irl1", "graduated"])
def test_the_solvers_reach_the_same_point_with_a_twin(solver):
    options, twin = TWINS[1]
    problem = regression(lower=-0.8, intercept=True, keep=[0])
    assert solve(problem, solver, generator=twin).x == pytest.approx(solve(problem, solver, **options).x, abs=1e-5)


def test_tiny_coefficients_lose_no_digits():
    """Near 0, cosh is quadratic, though cosh(x) − 1 rounds to 0."""
    problem = regression(1e-10)
    generator = Generator(lambda x: np.cosh(x) - 1, np.sinh, np.cosh)
    x = np.linspace(-3e-11, 3e-11, 12)
    assert BRex(problem, generator).beta(x) == pytest.approx(BRex(problem).beta(x), rel=1e-10)


def test_an_oscillating_second_derivative_is_accepted_for_large_coefficients():
    problem = regression(1e4)
    assert BRex(problem, GENERATORS["oscillating"]).gamma == pytest.approx(np.sum(problem.A**2, axis=0) / 0.2)


def test_a_smaller_gamma_is_not_exact():
    with pytest.warns(ExactnessWarning):
        assert not BRex(regression(), COSH, gamma_scale=0.5).exact


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        (Generator(lambda x: x**4, lambda x: 4 * x**3, lambda x: 12 * x**2), "no γ makes the relaxation exact"),
        (Generator(np.cosh, lambda x: 2 * np.sinh(x), np.cosh), "derivative is .* at x = .* of psi"),
        (Generator(np.cosh, np.sinh, np.ones_like), "second_derivative is 1 at x = "),
        (Generator(lambda x: -np.cos(x), np.sin, np.cos), "second_derivative is negative at x = 1.5"),
        (TWINS[2][1], "psi or a derivative is not finite at x = -.*set lower to 0"),
        (np.cosh, "should be a name or a brexbench.Generator"),
    ],
)
def test_a_wrong_generator_is_refused(generator, message):
    with pytest.raises(InputError, match=f"generator: {message}"):
        solve(regression(), "irl1", generator=generator)


def quadratic_brex(problem):
    squares = np.sum(problem.A**2, axis=0)
    alpha = np.sqrt(2 * problem.lambda0 / squares)
    return Penalty(
        lambda t: problem.lambda0 - squares / 2 * np.maximum(alpha - t, 0) ** 2,
        lambda t: squares * np.maximum(alpha - t, 0),
        lambda t, step: BRex(problem).prox(t, step),
    )


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("solver", ["fbs", "irl1"])
def test_brex_written_as_a_penalty_gives_the_same_result(solver, unit):
    problem = regression(unit)
    assert solve(problem, solver, penalty=quadratic_brex).j0 == pytest.approx(solve(problem, solver).j0, rel=1e-9)


@pytest.mark.parametrize("name", ["capped_l1", "scad"])
def test_fbs_takes_the_best_point_in_the_box(name):
    """With A = I, one step of length 0.99 from 0 is the prox at 0.99·y. One column is kept, and so only clipped."""
    y = np.linspace(-3, 3, 121)
    problem = Problem(np.eye(121), y, lambda0=1, lower=-0.5, upper=0.8, keep=[70])
    penalty = EXAMPLE[name](problem)
    x = solve(problem, "fbs", penalty=penalty, step="fixed", max_iterations=1).x
    grid = np.linspace(-0.5, 0.8, 1301)[:, None]
    penalised = np.arange(121) != 70

    def objective(v):
        return 0.99 * penalised * penalty.value(abs(v)) + (v - 0.99 * y) ** 2 / 2

    assert (objective(x) <= objective(grid).min(axis=0) + 1e-9).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": Penalty(np.log1p, lambda t: 1 / (1 + t))}, "fbs needs its prox"),
        ({"penalty": Penalty(np.square, lambda t: 2 * t, min)}, "value is not concave: .* after t = "),
        ({"penalty": Penalty(np.negative, lambda t: 0 * t - 1, min)}, "value decreases at t = "),
        ({"penalty": Penalty(np.log1p, np.ones_like, min)}, "derivative is 1 at t = "),
        ({"penalty": Penalty(abs, np.sign, min)}, "derivative is 0 at t = 0"),
        ({"penalty": Penalty(abs, np.ones_like, lambda t, step: t)}, "prox returns .* has a lower objective"),
        ({"penalty": lambda problem: None}, "should return a brexbench.Penalty"),
        ({"penalty": "scad"}, "should be a brexbench.Penalty"),
        ({"penalty": quadratic_brex, "p": 1.5}, "p belongs to the B-rex relaxation"),
    ],
)
def test_a_wrong_penalty_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(regression(), "fbs", **options)

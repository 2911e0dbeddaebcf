"""A user's Loss, in every solver that takes one, and the checks of its functions."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

import brexbench
from brexbench import Blur, BRex, InputError, Loss, Problem, solve


def logistic_value(z, y):
    return np.logaddexp(0, z) - y * z


def logistic_derivative(z, y):
    return expit(z) - y


def huber(delta=1.0):
    def value(z, y):
        return np.where(abs(z - y) <= delta, (z - y) ** 2 / 2, delta * (abs(z - y) - delta / 2))

    return Loss(value, lambda z, y: np.clip(z - y, -delta, delta), 1.0)


LOGISTIC = Loss(logistic_value, logistic_derivative, 0.25)
SQUARES = Loss(lambda z, y: (z - y) ** 2 / 2, lambda z, y: z - y, 1)


def data(seed=0, rows=40, columns=7):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    return A, 2 * A[:, 1] - 3 * A[:, 4] + rng.standard_t(2, rows), rng


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("solver", ["iht", "fbs", "irl1", "graduated", "swap"])
def test_the_logistic_loss_written_by_a_user_gives_our_result(solver, kind):
    A, y, rng = data()
    settings = {"weights": rng.integers(0, 3, 40), "offset": rng.random(40), "intercept": True, "keep": [0]}
    settings |= {"alpha": 0.03, "lambda2": 0.1, "lower": -1, "upper": 2}
    ours, theirs = (Problem(kind(A), 1.0 * (y > 0), loss, **settings) for loss in ("logistic", LOGISTIC))
    assert theirs.lambda0 == pytest.approx(ours.lambda0, rel=1e-12)
    expected, found = (solve(problem, solver, start=np.zeros(7)) for problem in (ours, theirs))
    assert found.j0 == pytest.approx(expected.j0, rel=1e-9)
    assert found.x == pytest.approx(expected.x, abs=1e-4)


def strided(A):
    """An operator whose products are not contiguous, like the real part of an inverse FFT."""
    return LinearOperator(A.shape, lambda x: (A @ x + 0j).real, lambda r: r @ A, dtype=float)


@pytest.mark.parametrize(("solver", "make"), [("fbs", strided), ("graduated", None), ("swap", None)])
def test_operators(solver, make):
    A = make(data()[0]) if make else Blur((6, 6), 0.8)
    y = A @ (9 * np.eye(A.shape[1])[3]) + 0.1 * np.random.default_rng(0).standard_normal(A.shape[0])
    ours, theirs = (solve(Problem(A, y, loss, 0.5), solver) for loss in ("ls", SQUARES))
    assert theirs.j0 == pytest.approx(ours.j0, rel=1e-8)


@pytest.mark.parametrize(("unit", "delta", "seed"), [(1, 1, 0), (1e-9, 1, 1), (1e9, 0.05, 2)])
def test_swap_finds_the_best_huber_model_in_any_units(unit, delta, seed):
    A, y, _ = data(seed, columns=5)
    plain = huber(delta)

    def fitted(support):
        B = np.c_[np.ones(40), A[:, support]]
        value, gradient = (lambda v: plain.value(B @ v, y).sum()), (lambda v: plain.derivative(B @ v, y) @ B)
        return optimize.minimize(value, np.zeros(B.shape[1]), jac=gradient, tol=1e-9).fun + 2 * delta * len(support)

    best = min(fitted(list(chosen)) for size in range(6) for chosen in itertools.combinations(range(5), size))
    problem = Problem(A, unit * y, huber(unit * delta), 2 * delta * unit**2, intercept=True)
    assert solve(problem, restarts=3).j0 / unit**2 == pytest.approx(best, rel=1e-8)


def test_a_path_has_our_models_and_proves_none():
    A, y, _ = data()
    problems = (Problem(A, y, loss, 1, keep=[0]) for loss in ("ls", SQUARES))
    ours, theirs = (brexbench.path(problem, points=4, max_nonzeros=2, restarts=2) for problem in problems)
    assert [model.loss for model in theirs] == pytest.approx([model.loss for model in ours])
    assert not any(model.proved for model in theirs)


def test_a_curvature_that_depends_on_y_sets_gamma():
    A, y, _ = data()
    loss = Loss(lambda z, y: (y * z - 1) ** 2 / 2, lambda z, y: y * (y * z - 1), lambda y: y**2)
    assert BRex(Problem(A, y, loss, 1)).gamma == pytest.approx(y**2 @ A**2)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_solved_problem_can_be_copied(clone):
    A, y, _ = data()
    problem = Problem(A, 1.0 * (y > 0), LOGISTIC, 1)
    assert solve(problem, "fbs").j0 == solve(clone(problem), "fbs").j0


@pytest.mark.parametrize(
    "attempt",
    [
        lambda problem: solve(problem, "exact"),
        lambda problem: solve(problem, "bnb"),
        lambda problem: solve(problem, "l0bnb"),
        lambda problem: solve(problem, "swap", start="exact"),
        lambda problem: brexbench.select(problem.A, problem.y, loss=problem.loss),
    ],
)
def test_certificates_and_peers_refuse_it(attempt):
    with pytest.raises(InputError, match=r"cannot take a Loss of your own, because"):
        attempt(Problem(*data()[:2], huber(), 1, lower=-9, upper=9))


def test_an_interruption_inside_a_users_function_passes_through_compiled_code():
    calls_left = [np.inf]

    def derivative(z, y):
        calls_left[0] -= 1
        if calls_left[0] < 0:
            raise KeyboardInterrupt
        return z - y

    problem = Problem(*data()[:2], Loss(SQUARES.value, derivative, 1), 1)
    calls_left[0] = 4
    with pytest.raises(KeyboardInterrupt):
        solve(problem, "fbs")


@pytest.mark.parametrize("name", ["j0", "smooth", "gradient", "lipschitz", "null_loss"])
def test_a_subclass_that_overrides_the_objective_is_refused(name):
    problem = type("Mine", (Problem,), {name: lambda *_: 0.0})(*data()[:2], lambda0=1)
    with pytest.raises(InputError, match=rf"Mine overrides {name}.*brexbench.Loss"):
        solve(problem, "fbs")


def test_a_harmless_subclass_is_solved():
    A, y, _ = data()
    named = type("Named", (Problem,), {"__repr__": lambda _: "mine"})
    assert solve(named(A, y, lambda0=1), "fbs").j0 == solve(Problem(A, y, lambda0=1), "fbs").j0


@pytest.mark.parametrize(
    ("value", "derivative", "curvature", "message"),
    [
        (SQUARES.value, lambda z, y: y - z, 1, "derivative is .* at z = .*, y = .*finite difference of value"),
        (SQUARES.value, lambda z, y: 1.01 * (z - y), 2, "derivative is"),
        (huber(1).value, huber(2).derivative, 1, "derivative is"),
        (SQUARES.value, SQUARES.derivative, 0.9, "max_curvature is 0.9, but the second derivative is about 1 near z"),
        (lambda z, y: abs(z - y), lambda z, y: np.sign(z - y), 1, "max_curvature is 1, but"),
        (lambda z, y: np.log1p((z - y) ** 2), lambda z, y: 2 * (z - y) / (1 + (z - y) ** 2), 2, "value is not convex"),
        (lambda z, y: z * z / 2 - y * z, SQUARES.derivative, 1, "value is -.* must never be negative"),
        (lambda z, y: z - y * np.log(z), lambda z, y: 1 - y / z, 1, "value is not finite at z = -"),
        (lambda z, y: np.sum((z - y) ** 2), SQUARES.derivative, 1, "value should return an array"),
        (lambda z, y: max(z - y, 0) ** 2, SQUARES.derivative, 2, "value raised ValueError"),
        (SQUARES.value, SQUARES.derivative, lambda y: y, "max_curvature should be a finite number ≥ 0"),
    ],
)
def test_a_wrong_function_is_named(value, derivative, curvature, message):
    with pytest.raises(InputError, match=f"^loss: {message}"):
        Problem(*data()[:2], Loss(value, derivative, curvature), 1)


@pytest.mark.parametrize("shift", [0, 1e6])
@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1, 1e4, 1e12])
def test_valid_functions_are_accepted_in_any_units(unit, shift):
    A, y, _ = data()
    y = unit * (y + shift)
    valid = [
        huber(1),
        huber(unit),
        huber(1e-3 * unit),
        Loss(lambda z, y: z * z - 2 * z * y + y * y, lambda z, y: 2 * (z - y), 2),
    ]
    for d in (1, unit, 1e3 * unit):  # the pseudo-Huber loss, whose formula cancels
        valid.append(
            Loss(
                lambda z, y, d=d: d * d * (np.sqrt(1 + ((z - y) / d) ** 2) - 1),
                lambda z, y, d=d: (z - y) / np.sqrt(1 + ((z - y) / d) ** 2),
                1,
            )
        )
    for loss in valid:
        assert Problem(A, y, loss, 1).null_loss == pytest.approx(loss.value(0 * y, y).sum())

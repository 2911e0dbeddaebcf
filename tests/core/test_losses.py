"""Each loss against its formula in SciPy, and its conjugate against decimal arithmetic."""

from decimal import Decimal, localcontext

import numba
import numpy as np
import pytest
from scipy import optimize

from brexbench.core import losses
from tests.oracles.small import smooth

ROWS = 700


@numba.njit
def divergence_of(rows, z, change, curvature):
    return losses.divergence(rows, z, change, curvature)


def drawn(name, with_offset):
    rng, kind = np.random.default_rng(1), losses.named(name)
    z = 3 * rng.standard_normal(ROWS)
    y = rng.poisson(rng.choice([1, 1000], ROWS)) if kind.takes_counts else rng.integers(0, 2, ROWS)
    offset = rng.standard_normal(ROWS) if with_offset and not kind.has_background else None
    weights = rng.uniform(0.1, 3, ROWS) if with_offset else None
    return kind(y * 1.0, weights, offset, 0.5), abs(z) if kind.nonnegative else z


def formula(loss, z):
    return smooth(loss.name, z + loss.offset, loss.y, loss.background, loss.weights)


@pytest.mark.parametrize("name", losses.NAMES)
@pytest.mark.parametrize("with_offset", [False, True])
def test_value_and_derivatives(name, with_offset):
    loss, z = drawn(name, with_offset)
    residual, curvature, terms = np.empty((3, ROWS))
    value, gradient = formula(loss, z)
    assert losses.evaluate(loss.kernel_data, z, residual, curvature) == pytest.approx(value) == loss.value(z)
    assert residual == pytest.approx(-gradient)
    assert curvature == pytest.approx((formula(loss, z + 1e-7)[1] - gradient) / 1e-7, abs=1e-4, rel=1e-4)
    assert 0 < losses.conjugate_terms(loss.kernel_data, residual, terms) < 1e-12 * max(value, 1e3)
    assert terms.sum() == pytest.approx(value - gradient @ z)
    for u in (residual - 1e4, residual + 1e4):
        inside = np.array_equal(loss.into_domain(u), u)
        assert np.isfinite(losses.conjugate_terms(loss.kernel_data, u, terms)) == inside
        assert np.isfinite(losses.conjugate_terms(loss.kernel_data, loss.into_domain(u), terms))
    ends = (0 if loss.nonnegative else -20, 20 if name == "poisson" else 1000)
    least = optimize.minimize_scalar(lambda t: formula(loss, np.full(ROWS, t))[0], bounds=ends).fun
    assert loss.value(np.full(ROWS, loss.best_constant())) == pytest.approx(least, rel=1e-8)
    for size in (1e-4, 1.0) if loss.bounded_curvature else ():
        change = size * np.random.default_rng(2).random(ROWS)
        expected = formula(loss, z + change)[0] - value - gradient @ change
        assert divergence_of(loss.kernel_data, z, change, curvature) == pytest.approx(expected, rel=1e-3)
        assert (curvature <= loss.largest_curvature()).all()


def x_log(x, y):
    return x * y.ln() if x else Decimal(0)


# min over t of f(t) + r·t
CONJUGATES = {
    "ls": lambda r, y, b: r * y - r * r / 2,
    "logistic": lambda r, y, b: -x_log(abs(r), abs(r)) - x_log(1 - abs(r), 1 - abs(r)),
    "kl": lambda r, y, b: x_log(y, 1 + r) - b * r,
    "poisson": lambda r, y, b: -r - x_log(y - r, y - r) + x_log(y, y),
    "squared_hinge": lambda r, y, b: abs(r) - r * r / 4,
}


def test_the_logistic_conjugate_is_accurate_for_all_sizes_and_where_its_series_is_slowest():
    powers = 2.0 ** -np.arange(0, 1075, 6)
    slowest = powers * 0.5**0.5
    u = np.concatenate([powers, slowest, np.nextafter(slowest, 0), 1 - powers[:10]])
    terms, ones = np.empty(u.size), np.ones(u.size)
    loss = losses.named("logistic")(ones, None, None, 0.0)
    losses.conjugate_terms(loss.kernel_data, u, terms)
    expected = [float(CONJUGATES["logistic"](Decimal(r), 1, 0)) for r in u]
    assert terms == pytest.approx(expected, rel=0, abs=2 * 2.0**-52)


def test_a_row_of_weight_zero_adds_nothing_to_the_logistic_conjugate():
    loss, terms = losses.named("logistic")(np.ones(2), np.array([0.0, 1.0]), None, 0.0), np.empty(2)
    losses.conjugate_terms(loss.kernel_data, np.array([0.0, 0.5]), terms)
    assert terms == pytest.approx([0, np.log(2)])


@pytest.mark.parametrize("name", losses.NAMES)
def test_the_conjugates_stated_error_covers_each_row_up_to_the_edge_of_the_domain(name):
    loss, z = drawn(name, True)
    residual, curvature = np.empty((2, ROWS))
    losses.evaluate(loss.kernel_data, z * np.resize([1e-9, 1, 1, 12], ROWS), residual, curvature)
    for m, u in enumerate(loss.into_domain(residual)[:200]):
        row_loss, term = loss.on([m]), np.empty(1)
        error = losses.conjugate_terms(row_loss.kernel_data, np.array([u]), term)
        with localcontext(prec=80):
            data = row_loss.weights[0], row_loss.y[0], row_loss.offset[0], row_loss.background
            u, w, y, offset, b = map(Decimal, (u, *data))
            assert abs(w * CONJUGATES[name](u / w, y, b) - u * offset - Decimal(term[0])) <= Decimal(error)

"""How `select` takes its rows and columns, and what it says of them."""

import pickle

import numpy as np
import pandas as pd
import pytest

from brexbench import InputError, select

RNG = np.random.default_rng(0)
ROW = np.arange(120)
X = pd.DataFrame(RNG.standard_normal((120, 2)), columns=["a", "b"])
NOISE = RNG.standard_normal(120)
Y = 2 * X.a + NOISE
LABELS = np.where(X.a + 2 * NOISE > 0, "high", "low")


def said(chosen, words):
    return [note for note in chosen.notes if words in note]


@pytest.mark.parametrize("field", ["y", "weights", "offset"])
def test_an_index_in_another_order_gives_a_warning(field):
    given = {"y": Y, "weights": pd.Series(np.ones(120)), "offset": X.b}
    with pytest.warns(UserWarning, match=f"and {field} hold the same labels"):
        select(X, **given | {field: given[field][::-1]})


def test_an_index_of_other_labels_gives_none(recwarn):
    select(X, Y.set_axis(2 * ROW))
    assert not recwarn


@pytest.mark.parametrize("field", ["A", "y", "weights", "offset"])
def test_masked_entries_are_gaps(field):
    given = {"A": X.to_numpy(), "y": Y.to_numpy(), "weights": ROW % 3 + 1, "offset": X.b.to_numpy()}
    expected = select(**{name: values[5:] for name, values in given.items()})
    given[field] = np.ma.masked_equal(np.concatenate([np.full_like(given[field][:5], 999), given[field][5:]]), 999)
    assert select(**given, missing="drop").score == pytest.approx(expected.score)
    with pytest.raises(InputError, match=f"{field}: row 0"):
        select(**given)


def test_masked_labels_are_gaps():
    masked = np.ma.masked_array(LABELS, ROW < 5)
    assert select(X, masked, "logistic", missing="drop").rows == 115
    with pytest.raises(InputError, match="y: row 0"):
        select(X, masked, "logistic")


def test_a_nullable_array_of_pandas_is_no_masked_array():
    assert select(X, pd.array(Y.mask(ROW < 5), dtype="Float64"), missing="drop").rows == 115


def test_a_gap_in_a_matrix_can_be_predicted_as_nan():
    A = np.ma.masked_array(np.ones((3, 2)), [[1, 0], [0, 1], [0, 0]])
    assert np.isnan(select(X, Y).predict(A, unseen="nan")).tolist() == [True, False, False]


@pytest.mark.parametrize("codes", [["3.1", "3.9", "3.10"], ["1", "2", "01"]])
def test_codes_that_are_equal_as_numbers_stay_apart(codes):
    frame = pd.DataFrame({"code": codes * 40})
    y = np.tile([0, 2, 8], 40) + NOISE
    chosen = select(frame, y, factors="code", whole_factors=True)
    assert chosen.predict(frame[:3]) == pytest.approx(y.reshape(40, 3).mean(axis=0))
    with pytest.raises(InputError, match="could be the level"):
        chosen.predict(frame.astype(float))
    with pytest.raises(InputError, match="could be the level"):
        chosen.predict(pd.DataFrame({"code": ["00" + codes[0]]}))


def test_rows_without_weight_change_nothing():
    frame = X.assign(site=list("pqrs") * 30)
    y, used = Y + 3 * (frame.site == "q"), frame.site != "p"
    chosen, expected = select(frame, y, weights=1.0 * used), select(frame[used], y[used])
    assert chosen.terms == expected.terms
    assert chosen.predict(frame)[used] == pytest.approx(expected.predict(frame[used]))


@pytest.mark.parametrize(("order", "notes"), [(["low", "high"], 1), (["high", "low"], 0)])
def test_categories_against_the_order_of_the_labels(order, notes):
    chosen = select(X, pd.Series(pd.Categorical(LABELS, order, ordered=True)), "logistic", missing="drop")
    assert len(said(chosen, "are for 'low'")) == notes


def test_rows_with_no_exposure_and_no_count_are_left_out():
    years = ROW % 4
    counts = years * 5 + (years > 0) * (ROW % 3)
    offset = np.log(years, out=np.full(120, -np.inf), where=years > 0)
    chosen = select(X, counts, "poisson", offset=offset, max_nonzeros=0)
    assert said(chosen, "left out 30 rows")
    assert chosen.predict(X, offset) == pytest.approx(years * counts.sum() / years.sum())
    with pytest.raises(InputError, match="offset: row 0"):
        select(X, counts + 1, "poisson", offset=offset)


def test_text_is_remarked_on():
    chosen = select(X.assign(doors=["2", "4", "5"] * 40, site=["?", *["p"] * 119]), Y)
    assert chosen.names == ("a", "b", "doors", "site=p")
    assert said(chosen, "give factors=['doors']")
    assert said(chosen, "'?' (row 0); the first is the reference")


@pytest.mark.parametrize(("unit", "hints"), [(1, 1), (20, 0)])
def test_the_hint_at_poisson_needs_a_low_dispersion(unit, hints):
    counts = np.random.default_rng(1).poisson(np.exp(1 + 1.5 * X.a))  # their own variance is far above their mean
    assert len(said(select(X, unit * counts), 'loss="poisson"')) == hints


def test_separation_names_its_columns_and_a_remedy_that_works():
    frame = X.assign(site=np.where((ROW < 60) & (LABELS == "low"), "r", np.tile(["p", "q"], 60)))
    options = {"whole_factors": True, "keep": "a"}
    (note,) = said(pickle.loads(pickle.dumps(select(frame, LABELS, "logistic", **options))), "separable")
    assert "those of 'site=r' are arbitrarily large; give a ridge, such as lambda2=1" in note
    assert not said(select(frame, LABELS, "logistic", lambda2=1, **options), "separable")

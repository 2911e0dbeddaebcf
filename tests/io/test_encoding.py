"""A DataFrame's columns as features."""

import json

import numpy as np
import pandas as pd
import pytest

from brexbench import InputError
from brexbench.io.tables import frames
from brexbench.io.tables.dataframes import encode, incomplete_rows
from brexbench.io.tables.encoding import Encoding

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "hours": RNG.integers(1, 40, 40),
        "region": RNG.choice(["west", "north", "None"], 40),
        "member": RNG.random(40) < 0.5,
        "doors": RNG.choice(["2", "4", "5more"], 40),
        "cylinders": pd.Categorical(RNG.choice([10, 4, 8], 40), categories=[10, 8, 6, 4]),
        "size": pd.Categorical(RNG.choice(["small", "large"], 40), categories=["small", "large"], ordered=True),
    }
)


def test_dummies_are_those_of_pandas():
    A, encoding = encode(FRAME)
    expected = pd.get_dummies(
        FRAME.assign(cylinders=FRAME.cylinders.astype(int).astype("category")), prefix_sep="=", drop_first=True
    )
    assert sorted(encoding.names) == sorted(expected.columns)
    assert np.array_equal(A, expected[encoding.names].to_numpy(float))
    assert encoding.indices("keep", ["region", "size=large"]) == [1, 2, 8]


def test_a_stored_encoding_applies_to_new_rows():
    A, encoding = encode(FRAME)
    stored = Encoding.from_json(json.loads(json.dumps(encoding.to_json())))
    assert np.array_equal(stored.apply(FRAME.iloc[:2, ::-1]), A[:2])
    assert np.array_equal(stored.apply(FRAME[["region", "hours"]], [2, 0]), A[:, [2, 0]])
    with pytest.raises(InputError, match="row 0, column 'region' is 'east', a level"):
        stored.apply(FRAME.assign(region="east"))
    with pytest.raises(InputError, match="no column 'hours'"):
        stored.apply(FRAME.drop(columns="hours"))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([*range(39), "many"], "row 39, column 'odd' is 'many'"),
        ([0, 1] * 19 + ["unknown"] * 2, "row 38, column 'odd' is 'unknown'"),
        ([*range(15)] + ["<LOD"] * 25, "row 15, column 'odd' is '<LOD'"),
        ([f"id{row}" for row in range(40)], "'odd' has 40 different values.*identifiers"),
        (["a", "b", None, "a"] * 10, "row 2, column 'odd' is missing"),
        (pd.array([1, None] * 20, dtype="Int64"), "row 1, column 'odd' is missing"),
        ([np.inf] + [1.0] * 39, "row 0, column 'odd' is 'inf', not a finite"),
        (pd.to_datetime(["2020-01-01", None] * 20), "row 1, column 'odd' is missing"),
        ([f"{dose} mg" for dose in range(40)], "'odd' has text such as '0 mg'; convert it to numbers"),
        (pd.date_range("2020", periods=40).astype(str), "'odd' has dates as text"),
        (["$5", "€6"] * 20, "row 1, column 'odd' is '€6'.*one unit"),
        (["50%", "0.5"] * 20, "row 1, column 'odd' is '0.5'.*one unit"),
    ],
)
def test_faults_are_named(column, message):
    with pytest.raises(InputError, match=message):
        encode(FRAME.assign(odd=column))


@pytest.mark.parametrize(
    "cells",
    [
        ["5 mg", "10 mg", "0"],
        ["placebo", *(f"{dose} mg" for dose in range(14))],
        ["2024-01-03", "2023-02-03"],
        ["1", "2", "#REF!"],
        ["1", "2", "NaT"],
        ["a", 3, "#DIV/0!"],
        ["a b", "a\xa0b", "it's", "it’s"],
    ],
)
def test_text_gives_the_dummies_that_it_gave_in_the_last_release(cells):
    frame = pd.DataFrame({"text": cells * 4})
    expected = pd.get_dummies(frame.astype(str), prefix_sep="=", drop_first=True)
    A, encoding = encode(frame)
    assert encoding.names == list(expected.columns) and np.array_equal(A, expected.to_numpy(float))
    assert np.array_equal(encoding.apply(frame[:3]), A[:3])


def test_digits_with_a_leading_zero_are_numbers_unless_they_are_named_as_a_factor():
    frame = pd.DataFrame({"month": ["01", "02", "10"] * 4})
    assert encode(frame)[0][:3].tolist() == [[1], [2], [10]]
    assert encode(frame, factors=[0])[1].names == ["month=02", "month=10"]


def test_bytes_that_are_not_utf_8_stay_different_levels():
    A, _ = encode(pd.DataFrame({"site": [b"\xe8", b"\xe9"] * 2}))
    assert A.tolist() == [[0], [1], [0], [1]]


def test_owners_and_factors():
    _, encoding = encode(FRAME)
    assert encoding.owners.tolist() == [0, 1, 1, 2, 3, 3, 4, 4, 5]
    assert encoding.factors["cylinders"] == ("4", "8", "10") and "hours" not in encoding.factors


def test_numbers_as_a_factor_are_in_rising_order():
    A, encoding = encode(pd.DataFrame({1: [10, 9, 10.0, 9], 0: [0.5, 1, 2, 1]}), factors=[0])
    assert encoding.names == ["1=10", "0"]
    assert A[:, 0].tolist() == [1, 0, 1, 0]


def test_missing_values_and_unseen_levels():
    frame = pd.DataFrame({"site": ["b", None, "NA", "b"], "dose": [1, 2, np.nan, 2]})
    assert incomplete_rows(frame).tolist() == [False, True, True, False]
    with pytest.raises(InputError, match="row 2, column 'dose' is missing"):
        encode(frame, missing="level")
    A, encoding = encode(frame, factors=[1], missing="level")
    assert encoding.names == ["site=b", "site=(missing)", "dose=2", "dose=(missing)"]
    assert A.tolist() == [[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1], [1, 0, 1, 0]]

    _, encoding = encode(pd.DataFrame({"site": pd.Categorical(list("abab"), list("abc")), "dose": [1, 2, 3, 4]}))
    new = pd.DataFrame({"site": ["c", "b", None], "dose": [1, np.nan, 3]})
    assert np.array_equal(encoding.apply(new, unseen="nan"), [[np.nan, 1], [1, np.nan], [np.nan, 3]], equal_nan=True)
    assert encoding.apply(new[:1], unseen="zero").tolist() == [[0, 1]]
    with pytest.raises(InputError, match="row 2, column 'site' is missing"):
        encoding.apply(new, [0], unseen="zero")


def test_dates_are_days():
    moments = pd.to_datetime(["1970-01-03 12:00", "1969-12-31 00:00", "2000-01-01 00:00"])
    zoned = moments.tz_localize("Etc/GMT-6")
    frame = pd.DataFrame({"at": moments, "zoned": zoned, "on": moments.date, "lag": moments - pd.Timestamp(0)})
    expected = [[2.5, 2.25, 2, 2.5], [-1, -1.25, -1, -1], [10957, 10956.75, 10957, 10957]]
    assert encode(frame)[0].tolist() == expected


def test_polars_gives_the_same_as_pandas():
    polars = pytest.importorskip("polars")
    frame = FRAME.drop(columns="cylinders").assign(day=pd.date_range("2020", periods=40).date)
    kinds = {"size": polars.Enum(["small", "large"]), "region": polars.Categorical}
    twin = polars.DataFrame(frame.to_dict("list"), schema_overrides=kinds)
    A, encoding = encode(frame)
    assert encode(twin)[1] == encoding and np.array_equal(encoding.apply(twin), A)
    incomplete = polars.DataFrame({"a": [1, None, 3], "b": [True, False, None]})
    assert frames.is_numeric(incomplete) and frames.take(incomplete, ~incomplete_rows(incomplete)).shape == (1, 2)

"""A DataFrame's columns as features."""

import json

import numpy as np
import pandas as pd
import pytest

from brexbench import InputError
from brexbench.data.tables.encoding import Encoding, encode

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
        (pd.date_range("2020", periods=40), "'odd' holds dates"),
        (pd.to_datetime(["2020-01-01", None] * 20), "row 1, column 'odd' is missing"),
        (["$5", "€6"] * 20, "row 1, column 'odd' is '€6'.*one unit"),
        (["50%", "0.5"] * 20, "row 1, column 'odd' is '0.5'.*one unit"),
    ],
)
def test_faults_are_named(column, message):
    with pytest.raises(InputError, match=message):
        encode(FRAME.assign(odd=column))

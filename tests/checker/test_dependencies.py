"""The linear dependencies that a file states cannot produce a false verdict."""

import numpy as np
import pytest

from brexbench import InputError, verify
from tests.checker.files import encoded

ONE = [1, 1]
B, E, G = np.array([[1.0, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1]])
# Column 1 is column 0, which closes the root by the fit of the others.
ROOT_CLOSED = [
    ({"kind": "relation", "number": 1, "relation": [1, [0], [ONE]]}, {}),
    ({"kind": "node", "node": 0, "point": "gram"}, {"relations": [1], "parts": [0]}),
]


@pytest.fixture
def checked(tmp_path):
    def check(A, y, terms, x, steps=(), chosen=None, keep=(), **changes):
        rows, columns = A.shape
        fields = {"kind": "problem", "loss": "ls", "rows": rows, "columns": columns, "lambda2": 0, "background": 0}
        fields |= {"intercept": False, "standardize": False, "goal": "j0", "most": columns, "lambda0": 0.01}
        fields |= {"weights_are": "counts", "names": None, "recomputed": [], "among_kept": []} | changes
        arrays = {"y": y, "weights": np.ones(rows), "offset": np.zeros(rows), "values": A.T.ravel(), "terms": terms}
        arrays |= {"lower": np.full(columns, -np.inf), "upper": np.full(columns, np.inf), "keep": np.array(keep, int)}
        end = [({"kind": "chosen"}, chosen or {}), ({"kind": "model", "intercept": 0}, {"x": x})]
        blocks = [encoded(*block) for block in ((fields, arrays), *steps, *end)]
        (tmp_path / "proof").write_bytes(b"brexbench proof 1\n" + b"".join(blocks))
        return verify(tmp_path / "proof")

    return check


@pytest.mark.parametrize("others", [[0, 0], [0, 2]])
def test_huge_factors_that_cancel_excuse_no_miss(others, checked):
    relation = [1, others, [[10**9 + 1, 1], [-(10**9), 1]]]
    with pytest.raises(InputError, match="up to rounding|columns are wrong"):
        checked(np.c_[B, B + 2.0**-20 * E, B], E, [1, 2, 3], np.zeros(3), ROOT_CLOSED, recomputed=[relation])


def test_aicc_counts_the_intercept_once(checked):
    dummy = np.array([1.0, 1, 1, 0, 0, 0])
    table = np.c_[dummy, 1 - dummy, np.arange(6.0)], 3 - dummy, [0, 0, 1], [2.0, 3, 0]
    settings = {"keep": [0, 1], "loss": "kl", "intercept": True, "goal": "aicc"}
    assert checked(*table, among_kept=[[1, [3, 0], [ONE, [-1, 1]]]], **settings).score == pytest.approx(2 * 2 * 3 / 3)
    with pytest.raises(InputError, match="intercept"):
        checked(*table, among_kept=[[3, [0, 1], [ONE, ONE]]], **settings)


def test_a_model_cannot_fit_what_recomputing_took_away(checked):
    A, y, x = np.c_[B, B + 2.0**-50 * E, G], 2 * E + G, [-(2.0**51), 2.0**51, 0]
    verdict = checked(
        A, y, [1, 2, 3], x, ROOT_CLOSED, {"terms": [0, 1], "dependent": [1]}, recomputed=[[1, [0], [ONE]]]
    )
    assert verdict.status == "gap" and verdict.j0 == pytest.approx(y @ y / 2 + 0.01)

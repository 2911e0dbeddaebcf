"""Asking for a proof file costs no proof, and a file that falls short says why."""

import numpy as np
import pytest

from brexbench import select, verify
from tests.selection.terms.test_wide import selected, shops


@pytest.mark.parametrize(
    ("whole_factors", "settings"), [(False, {}), (True, {}), (True, {"keep": [5], "criterion": "aicc"})]
)
def test_a_copy_and_a_rounded_difference_get_a_complete_file(whole_factors, settings, tmp_path):
    rng = np.random.default_rng(0)
    A = np.round(rng.standard_normal((200, 32)), 1)
    y = A[:, :3].sum(axis=1) + rng.standard_normal(200)
    A = np.c_[A, -A[:, 0], np.round(A[:, 1] - A[:, 2], 1)]
    found = select(A, y, whole_factors=whole_factors, proof=tmp_path / "proof", **settings)
    checked = verify(tmp_path / "proof")
    assert found.status == "optimal"
    assert checked.status == "optimal"
    assert checked.score == pytest.approx(select(A[:, :32], y, **settings).score, abs=1e-6)


def test_nearly_dependent_terms_are_proved_though_their_file_is_not(tmp_path):
    rng = np.random.default_rng(0)
    a, b, c, d = rng.standard_normal((4, 40))
    y = a + c + rng.standard_normal(40)
    with pytest.warns(UserWarning, match="the proof file may leave a gap, as it has weaker rules") as caught:
        found = select(np.c_[a, a + 1e-7 * b, c, d], y, groups=[0, 1, 2, 2], proof=tmp_path / "proof")
    checked = verify(tmp_path / "proof")
    assert caught[0].filename == __file__
    assert found.status == "optimal"
    assert checked.score == pytest.approx(found.score, abs=1e-6)
    assert checked.lower_bound <= found.score


def test_a_wide_factor_has_a_file_while_its_dummies_can_be_checked(tmp_path):
    frame, y = shops(201, 10.0)
    assert selected(frame, y, proof=tmp_path / "proof").status == "optimal"
    assert verify(tmp_path / "proof").status == "optimal"


def test_a_factor_too_wide_to_check_is_proved_with_no_file(tmp_path):
    with pytest.warns(UserWarning, match="no proof file was written"):
        found = selected(*shops(1250, 10.0), proof=tmp_path / "proof")
    assert found.status == "optimal"
    assert list(tmp_path.iterdir()) == []

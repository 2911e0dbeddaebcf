import json
import pickle

import pytest

from brexbench.cli.wording import errors_in_flags
from brexbench.core import messages
from brexbench.core.errors import InputError
from brexbench.core.messages import Message, argument, in_flags, joined

NOTE = Message("for 'time_limit', give ", argument("whole_factors", True))


@pytest.mark.parametrize(
    ("name", "value", "python", "command"),
    [
        ("max_nonzeros", None, "max_nonzeros", "--max-nonzeros"),
        ("whole_factors", True, "whole_factors=True", "--whole-factors"),
        ("intercept", False, "intercept=False", "--no-intercept"),
        ("loss", "poisson", 'loss="poisson"', "--loss poisson"),
        ("lambda2", 1, "lambda2=1", "--lambda2 1"),
        ("groups", None, "groups", "groups"),
    ],
)
def test_an_argument_has_two_spellings(name, value, python, command):
    assert argument(name, value) == python
    assert in_flags(argument(name, value)) == command


def test_a_column_named_like_an_argument_is_never_rewritten():
    note = Message("best: it's max_nonzeros or loss=ls; see relations, or give ", argument("best", 2))
    assert in_flags(note) == "best: it's max_nonzeros or loss=ls; see relations, or give --best 2"


def test_a_note_is_stored_as_its_text():
    assert json.dumps(NOTE) == json.dumps("for 'time_limit', give whole_factors=True")
    assert pickle.loads(pickle.dumps(NOTE)) == NOTE


def test_joined_notes_keep_their_flags():
    assert in_flags(joined("first", "", NOTE)) == "first; for 'time_limit', give --whole-factors"
    assert type(joined("first", "second")) is str


def test_an_error_keeps_its_field_and_its_flags_in_another_process():
    error = pickle.loads(pickle.dumps(InputError.about("best", NOTE)))
    assert error.field == "best"
    assert str(error) == "best: for 'time_limit', give whole_factors=True"
    assert in_flags(messages.of(error)) == "--best: for 'time_limit', give --whole-factors"


def test_a_command_calls_y_by_its_column():
    with pytest.raises(InputError, match=r"^the target 'max_nonzeros': is flat$"), errors_in_flags("max_nonzeros"):
        raise InputError.about("y", "is flat")

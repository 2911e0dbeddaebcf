"""A checkpoint of an earlier release opens with its model, even where its bounds cannot be used."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

from brexbench import InputError, select
from tests.conftest import FIXTURES

FOLDER = FIXTURES / "old_checkpoints"
SEARCHES = runpy.run_path(str(FOLDER / "program.py"))["SEARCHES"]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def copied(name, folder):
    return Path(shutil.copy(FOLDER / f"{name}.checkpoint", folder))


@pytest.mark.parametrize("name", SEARCHES)
def test_the_search_keeps_the_model_and_ends_as_a_new_one_does(name, tmp_path):
    table, y, arguments = SEARCHES[name]
    arguments = arguments | {"prove_sizes": False}
    checkpoint = copied(name, tmp_path)
    select(table, y, **arguments, checkpoint=checkpoint, max_nodes=0, local_search=False)
    with np.load(checkpoint) as stored:
        if "losses" in stored:  # The result's model could also have come from the table of sizes.
            assert min(stored["losses"]) <= json.loads((FOLDER / f"{name}.json").read_text())["loss"] * (1 + 1e-9)
    resumed = select(table, y, **arguments, checkpoint=checkpoint)
    new = select(table, y, **arguments)
    assert resumed.status == new.status
    assert resumed.lower_bound == pytest.approx(new.lower_bound, abs=1e-5)
    assert resumed.ranking["score"].tolist() == pytest.approx(new.ranking["score"].tolist(), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("ridge", {"lambda2": 6.0}),
        ("ridge", {"best": 3}),
        ("ridge", {"criterion": "aic"}),
        ("ebic", {"lower": -1e-3}),
        ("ebic", {"criterion": "bic"}),
        ("qbic", {"criterion": "qaic"}),
        ("qbic", {"best": 2}),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_left_as_it_is(name, change, tmp_path):
    table, y, arguments = SEARCHES[name]
    checkpoint = copied(name, tmp_path)
    with pytest.raises(InputError, match="another problem"):
        select(table, y, **arguments | change, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == (FOLDER / f"{name}.checkpoint").read_bytes()

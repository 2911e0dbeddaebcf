import pytest

from brexbench import verify
from tests.checker import files


@pytest.fixture
def path(tmp_path):
    return tmp_path / "best.proof"


@pytest.fixture
def checked(path):
    """The verdict on a file of these blocks."""
    return lambda *contents: verify(files.save(path, contents))

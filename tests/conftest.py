import csv
import gc
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from threadpoolctl import threadpool_limits

from brexbench import cli
from brexbench.bench.planning import instances, loading
from brexbench.io.figures import canvas

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = ROOT.parent / "shared"
SMALL = {
    "M": 30,
    "N": 20,
    "k": 3,
    "rho": 0.5,
    "alpha": 0.02,
    "lower": -1.5,
    "upper": 1.5,
    "instances": 2,
    "time_limit": 20,
}


def pytest_configure():
    """Look for garbage less often. Imports, numba's compiler and matplotlib make millions of objects that stay."""
    gc.set_threshold(50_000)


def pytest_collection_finish():
    """The modules and the tests stay to the end, so the garbage collector need not visit them again."""
    gc.freeze()


def paper_problem(config, index):
    (settings,) = loading.load(config).config.points(config)
    return instances.problem_for(settings, instances.generate(settings, index))


def read_rows(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def write_config(name="small", **fields):
    settings = {key: value for key, value in (SMALL | {"solvers": ["fbs"]} | fields).items() if value is not None}
    Path(f"{name}.yaml").write_text(yaml.safe_dump(settings))
    return f"{name}.yaml"


def start(*arguments, **options):
    """The command in a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-m", "brexbench", *map(str, arguments)], **pipes | options)


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """BLAS threads of parallel test processes would fight over the cores, and slow the small fits tenfold."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True, scope="session")
def ctrl_c():
    """A shell's background job ignores SIGINT, and so would every process that a test starts."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def brex(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder. Returns its exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["brexbench", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """For tests of tables. Drawing is most of a small run's time."""
    monkeypatch.setattr(canvas, "save", lambda *_: None)

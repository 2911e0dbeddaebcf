"""Reading a large table against numpy.loadtxt, and the start of a tiny `solve` against the last release."""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import brexbench
from benchmarks import baseline
from benchmarks.common import show

_HERE = Path(brexbench.__file__).parents[1]
_READERS = {
    "numpy.loadtxt": ("import numpy", "numpy.loadtxt('table.csv', delimiter=',', skiprows=1)"),
    "brexbench": ("from brexbench.io.readers import read", "read(pathlib.Path('table.csv'), 'y')"),
}
# On Linux, ru_maxrss would start from the parent's size.
_MEASURE = """
import json, pathlib, resource, time
{}
start = time.process_time()
{}
seconds, status = time.process_time() - start, pathlib.Path("/proc/self/status")
if status.exists():
    peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak / 1e6]))
"""
_SHAPES = (
    ("6 digits", 100, "%.6g"),
    ("17 digits", 100, "%.17g"),
    ("6 digits", 5, "%.6g"),
    ("6 digits", 20_000, "%.6g"),
)


def _python(source: Path, folder: str, *arguments: str) -> tuple[str, float]:
    """The output and the CPU seconds of a new process, whose brexbench is that in `source`."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    environment = os.environ | {"PYTHONPATH": str(source)}
    out = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return out, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _write(folder: str, rows: int, columns: int, form: str) -> None:
    header = ",".join([*(f"c{column}" for column in range(1, columns)), "y"])
    values = np.random.default_rng(0).standard_normal((rows, columns))
    np.savetxt(Path(folder, "table.csv"), values, form, ",", header=header, comments="")


def reading(megabytes: float = 50.0, repeats: int = 3) -> None:
    rows = []
    for cells, columns, form in _SHAPES:
        cell_bytes = statistics.mean(len(form % value) + 1 for value in np.random.default_rng(0).standard_normal(999))
        length = max(round(megabytes * 1e6 / cell_bytes / columns), 2)
        with tempfile.TemporaryDirectory() as folder:
            _write(folder, length, columns, form)
            scripts = [_MEASURE.format(*lines) for lines in _READERS.values()]
            runs = [[json.loads(_python(_HERE, folder, "-c", script)[0]) for script in scripts] for _ in range(repeats)]
        (their_time, their_peak), (time, peak) = np.median(runs, axis=0).tolist()
        row = {"table": f"{length:,} × {columns:,}, {cells}", "loadtxt (s)": their_time, "brexbench (s)": time}
        row |= {"time ratio": time / their_time, "loadtxt (MB)": their_peak, "brexbench (MB)": peak}
        rows.append(row | {"memory ratio": peak / their_peak})
    show(f"Reading a CSV of {megabytes:g} MB: CPU time and the process's peak memory, medians of {repeats}", rows)


def start(repeats: int = 7) -> None:
    sources = {"this version": _HERE}
    old = baseline.folder()
    if old is not None:
        sources["last release"] = old
    command = ("-m", "brexbench", "solve", "table.csv", "--target", "y", "--alpha", "0.01", "--intercept")
    with tempfile.TemporaryDirectory() as folder:
        _write(folder, 24, 4, "%.6g")
        # The first round may compile.
        rounds = [[_python(source, folder, *command)[1] for source in sources.values()] for _ in range(repeats + 1)][1:]
    seconds = np.array(rounds)
    row = {f"{name} (s)": median for name, median in zip(sources, np.median(seconds, axis=0).tolist(), strict=True)}
    if old is not None:
        ours, theirs = seconds.T
        row |= {"median ratio": float(np.median(ours / theirs)), "ratio of totals": float(ours.sum() / theirs.sum())}
    show(f"`solve` on 24 rows and 3 features: CPU time of the whole command, median of {repeats}", [row])
    if old is None:
        print(f"\n{baseline.how()}")

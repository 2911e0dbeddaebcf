"""A container's limits count, in both versions of Linux's control groups."""

import os

import pytest

from brexbench import InputError
from brexbench.core import errors, machine


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000", "memory.max": "9000000000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000", "memory/memory.limit_in_bytes": "1"}, 3),
        ({"cpu.max": "max 100000", "memory.max": "1"}, 8),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000", "memory.max": "1"}, 8),
    ],
)
def test_limits(files, cores, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert machine.cores() == cores
    with pytest.raises(InputError, match="needs 9.0 GB"):
        errors.require_memory(9e9, "this")

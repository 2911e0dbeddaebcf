"""The cores and the memory that this process may use, within the limits of its Linux control group (cgroup)."""

import math
import os
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def _numbers(*files: str) -> list[int]:
    """Return the integers in these cgroup files, or an empty list if a file is absent or sets no limit."""
    try:
        return [int(word) for file in files for word in (_CGROUP / file).read_text().split()]
    except (OSError, ValueError):
        return []


def cores() -> int:
    """Return the number of cores that the CPU affinity and the cgroup's quota allow."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = _numbers("cpu.max") or _numbers("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    if len(limit) == 2 and min(limit) > 0:
        quota, period = limit
        count = min(count, math.ceil(quota / period))
    return count


def available_bytes() -> int:
    """Return the memory that this process can still allocate."""
    import psutil

    available = int(psutil.virtual_memory().available)
    limit = _numbers("memory.max") or _numbers("memory/memory.limit_in_bytes")
    if limit:
        # Subtract this process's use. The cgroup's own figure includes cached files, which the system would free.
        available = min(available, max(limit[0] - psutil.Process().memory_info().rss, 0))
    return available

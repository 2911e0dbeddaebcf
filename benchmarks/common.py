"""Instances and tables for the benchmarks."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from brexbench import Problem
from brexbench.bench.planning import instances, loading
from brexbench.bench.report.markup import markdown

PAPER = ("ls_k10", "lr_k7", "ls_k25", "ls_k25_ridge", "lr_k25")
HARD = PAPER[2:]
T = TypeVar("T")


def instance(config: str, index: int, **changes: Any) -> Problem:
    """A new Problem each time, so that no solver profits from what another has cached in it."""
    (settings,) = loading.load(config, **changes).config.points(config)
    return instances.problem_for(settings, instances.generate(settings, index))


def show(title: str, rows: list[dict[str, Any]]) -> None:
    def text(cell: Any) -> str:
        return (f"{cell:.3g}" if abs(cell) < 100 else f"{cell:,.0f}") if isinstance(cell, float) else str(cell)

    print(f"\n### {title}\n\n{markdown(pd.DataFrame(rows).map(text))}", end="", flush=True)


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result and its CPU seconds. On one thread that is the wall time of an idle machine."""
    start = time.process_time()
    return work(), time.process_time() - start


def names(text: str, known: Iterable[str]) -> list[str]:
    """Those of `known` that a setting lists with commas. An empty setting stands for all."""
    known = list(known)
    if unknown := [name for name in text.split(",") if name and name not in known]:
        raise SystemExit(f"{unknown[0]} is not one of {', '.join(known)}")
    return text.split(",") if text else known


def numbers(text: str) -> list[int]:
    """The whole numbers in a setting such as 0-4,18."""
    try:
        ends = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    except ValueError:
        raise SystemExit(f"{text} is not a list of numbers and ranges, such as 0-4,18") from None
    return [number for pair in ends for number in range(pair[0], pair[-1] + 1)]


def speed_ups(theirs: Sequence[float], ours: Sequence[float]) -> dict[str, float]:
    """How many times faster we are. A few hard instances decide the ratio of totals, so it never stands alone."""
    ratios = np.divide(theirs, ours)
    return {
        "times faster: median": float(np.median(ratios)),
        "geometric mean": float(np.exp(np.log(ratios).mean())),
        "least": float(ratios.min()),
        "ratio of totals": sum(theirs) / sum(ours),
    }


def installed(package: str) -> bool:
    """Whether an optional package can be imported. If not, say so."""
    if find_spec(package) is None:
        print(f"\n{package}: skipped, as it is not installed.")
        return False
    return True


def data_file(name: str) -> Path | None:
    """A public data set in the folder that BREXBENCH_DATA names. If it is not there, say so."""
    path = Path(os.environ.get("BREXBENCH_DATA", ""), name)
    if "BREXBENCH_DATA" in os.environ and path.is_file():
        return path
    print(f"\n{name}: skipped. Set BREXBENCH_DATA to a folder that holds it.")
    return None

"""Instances and tables for the benchmarks."""

from typing import Any

import pandas as pd

from brexbench import Problem
from brexbench.experiment import instances, loading
from brexbench.report.markup import markdown

PAPER = ("ls_k10", "lr_k7", "ls_k25", "ls_k25_ridge", "lr_k25")


def instance(config: str, index: int, **changes: Any) -> Problem:
    """A new Problem each time, so that no solver profits from what another has cached in it."""
    (settings,) = loading.load(config, **changes).config.points(config)
    return instances.problem_for(settings, instances.generate(settings, index))


def show(title: str, rows: list[dict[str, Any]]) -> None:
    def text(cell: Any) -> str:
        return (f"{cell:.3g}" if abs(cell) < 100 else f"{cell:,.0f}") if isinstance(cell, float) else str(cell)

    print(f"\n### {title}\n\n{markdown(pd.DataFrame(rows).map(text))}", end="", flush=True)

"""From a pandas DataFrame to a Table."""

from datetime import date, time, timedelta
from typing import Any

import numpy as np

from brexbench.data.tables.table import Table, parse_cells, spell
from brexbench.errors import InputError


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return spell(float(cell)) if isinstance(cell, float | np.floating) else str(cell).strip()


def to_table(frame: Any, in_file: bool = False) -> Table:
    """A file's rows are counted from 1. A user's own DataFrame keeps its labels."""
    from pandas import CategoricalDtype

    values = np.empty(frame.shape, order="F")
    texts, orders, dates = {}, {}, set()
    for column, (name, series) in enumerate(frame.items()):
        if series.dtype.kind == "c":
            raise InputError(f"column {name!r} holds complex numbers")
        if series.dtype.kind in "biuf":
            values[:, column] = series.to_numpy(dtype=np.float64, na_value=np.nan)
            if not np.isinf(values[:, column]).any():
                continue
        cells, absent = series.tolist(), series.isna().tolist()
        values[:, column], texts[column] = parse_cells(
            ["" if gap else _text(cell) for cell, gap in zip(cells, absent, strict=True)], "."
        )
        if isinstance(series.dtype, CategoricalDtype):
            levels = series.cat.categories.tolist()
            if not series.cat.ordered:
                levels.sort(key=lambda level: (1, _text(level)) if not isinstance(level, int | float) else (0, level))
            orders[column] = list(dict.fromkeys(map(_text, levels)))
        elif series.dtype.kind in "mM" or all(isinstance(cell, date | time | timedelta) for cell in cells):
            dates.add(column)
    rows = np.arange(1, len(frame) + 1) if in_file else frame.index.to_numpy()
    headings = [_text(name) if in_file else str(name) for name in frame.columns]
    return Table(headings, values, texts, rows, orders, frozenset(dates), in_file=in_file)

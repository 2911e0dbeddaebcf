"""Find rows that hold the sums or averages of other rows. If fitted as data, one such row can decide the model."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError
from brexbench.io.tables.table import Table

_TOTAL = re.compile(
    r"(grand |sub-? ?)?(totals?|totale|totaal|sums?|summe|somme|suma|gesamt|all|合计|合計)\W*|.+ total", re.I
)
_MEAN = re.compile(r"(mean|average|avg|mittelwert|moyenne)\W*", re.I)


class _Settings(NamedTuple):
    """When a row counts as a summary of others."""

    # A total may differ from the sum by this relative amount, as the cells may have been rounded after adding.
    tolerance: float = 0.005
    # A row labelled "average" is a summary only if it is among this many last rows.
    footer_rows: int = 5
    # A total with no label needs more rows than this, since a few numbers may add up by chance.
    min_rows_without_label: int = 5


_SETTINGS = _Settings()


class SummaryRow(NamedTuple):
    """A row that summarises others."""

    row: int
    label: str  # its text, such as "Total", or "" if only its numbers show what it is
    verb: str  # "sums" or "averages"


def _labelled(table: Table, pattern: re.Pattern[str]) -> dict[int, tuple[int, str]]:
    """The rows that have a cell which matches the pattern, each with that cell's column and text."""
    found: dict[int, tuple[int, str]] = {}
    for column, cells in table.texts.items():
        words = set(cells[np.isnan(table.values[:, column])])
        for label in (word for word in words if word and len(word) < 60 and pattern.fullmatch(word)):
            found |= {row: (column, label) for row in np.flatnonzero(cells == label).tolist()}
    return found


def _agrees(
    row: NDArray[np.float64], expected: NDArray[np.float64], among: NDArray[np.bool_], min_matches: int
) -> bool:
    """Whether at least half of a row's numbers in the columns `among`, and at least `min_matches`, are as expected.

    The others may be rates, which do not add up.
    """
    among = among & ~np.isnan(row)
    close = among & (np.abs(row - expected) <= _SETTINGS.tolerance * np.abs(expected))
    return bool(close.sum() >= max(min_matches, among.sum() / 2))


def _column_sums(values: NDArray[np.float64], rows: NDArray[np.bool_]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The sums over these rows, and how many numbers went into each."""
    present = rows[:, None] & ~np.isnan(values)
    return values.sum(axis=0, where=present), present.sum(axis=0)


def find(table: Table) -> list[SummaryRow]:
    """Find the labelled totals, subtotals and averages, and an unlabelled total in the first or last row."""
    values = table.values
    count = len(table.rows)
    totals = _labelled(table, _TOTAL)
    # "Average" is also a level, as between "Good" and "Poor", so it counts only once and at the foot.
    means = {
        row: (column, label)
        for row, (column, label) in _labelled(table, _MEAN).items()
        if row >= count - _SETTINGS.footer_rows and np.count_nonzero(table.texts[column] == label) == 1
    }
    if len(totals) > count / 2:
        totals = {}
    is_data = np.ones(count, bool)
    is_data[[*totals, *means]] = False
    sums, n_summed = _column_sums(values, is_data)
    informative = (n_summed > 1) & (sums != 0)
    found = []
    start = 0
    for row, (_, label) in sorted(totals.items()):
        group, n_summed_in_group = _column_sums(values[start:row], is_data[start:row])
        is_total = _agrees(values[row], sums, informative, 1)
        is_subtotal = _agrees(values[row], group, (n_summed_in_group > 1) & (group != 0), 2)
        if is_total or is_subtotal:
            found.append(SummaryRow(row, label, "sums"))
        start = row + 1
    for row, (_, label) in means.items():
        if _agrees(values[row], sums / np.maximum(n_summed, 1), informative, 1):
            found.append(SummaryRow(row, label, "averages"))
    enough = _SETTINGS.min_rows_without_label
    for row in {0, count - 1}:
        others = sums - np.nan_to_num(values[row])
        if is_data[row] and count > enough and _agrees(values[row], others, (n_summed > enough) & (others != 0), 2):
            found.append(SummaryRow(row, "", "sums"))
    return sorted(found)


def apply_policy(table: Table, policy: str, notes: list[str]) -> Table:
    """Deal with summary rows. "drop" removes them, "keep" ignores them, and "error" refuses those with a label."""
    found = [] if policy == "keep" else find(table)
    for row, label, verb in found:
        fact = f"row {table.rows[row]}{f' ({label!r})' if label else ''} {verb} the others"
        if policy == "drop":
            notes.append(f"{fact}, and was left out")
        elif label:
            raise InputError(f"{fact}; to leave it out, delete it or add --totals drop (--totals keep fits it as data)")
        else:
            notes.append(f"{fact} like a row of totals, but is fitted; to leave it out, delete it or add --totals drop")
    if policy != "drop" or not found:
        return table
    return table.take(~np.isin(np.arange(len(table.rows)), [summary.row for summary in found]))

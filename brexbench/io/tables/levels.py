"""Find the levels of a factor, match each row to one of them, and point out levels that may be typing errors."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, compress, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import suggest
from brexbench.io.tables import kinds, numbers, units
from brexbench.io.tables.header import visual_form
from brexbench.io.tables.kinds import Kind
from brexbench.io.tables.table import Table, canonical_spellings, format_number

MISSING_LEVEL = "(missing)"
# A placeholder for the reference level, which no row has. With it, every real level of a factor gets a dummy.
NO_LEVEL = "(no level)"
# A row's code is the index of its level. These are the codes of a missing value and of an unknown level.
MISSING_CODE = -1
UNSEEN_CODE = -2


class _Settings(NamedTuple):
    """When a level is reported as a likely typing error. These affect only the notes, and never the features."""

    # One letter tells short words apart, as in "Type A" and "Type B", but in a longer word it is more often an error.
    min_word_length: int = 5
    # An error occurs in a single row, beside a usual spelling that has at least this many rows.
    min_usual_rows: int = 5
    # A note names at most this many levels, so that it stays readable.
    max_listed: int = 3


_SETTINGS = _Settings()


def _levels_of_codes(table: Table, column: int, cells: set[str]) -> list[str]:
    """The levels of a numeric column that is declared to be a factor, in increasing order.

    3.1 and 3.10 are different levels. 1 and 1.0 are one level, unless the file stores them as text.
    """
    by_value: dict[float, list[str]] = {}
    others = set()
    for cell in sorted(cells):
        value = numbers.parse(cell, table.decimal)
        if value is None:
            others.add(cell)
        else:
            by_value.setdefault(value, []).append(cell)

    def named(value: float) -> list[str]:
        first, *rest = by_value[value]
        if column in table.string_columns or (rest and not value.is_integer()):
            return by_value[value]
        plain = not math.isnan(numbers.parse_plain([first], table.decimal)[0]) and not numbers.has_leading_zero(first)
        return [format_number(value + 0.0) if plain else first]  # adding 0.0 turns -0.0 into 0.0

    def amount(cell: str) -> tuple[float, str]:
        return numbers.parse(units.split(cell)[0], table.decimal) or 0.0, cell

    return [level for value in sorted(by_value) for level in named(value)] + sorted(others, key=amount)


def learn(table: Table, column: int, kind: Kind) -> tuple[str, ...]:
    """The levels that occur in a column. Missing values, if there are any, form the last level.

    The first is the reference level, so a level whose rows all have weight 0 is never put first.
    """
    absent = kinds.missing_mask(table, column, kind)
    cells = set(compress(table.cells(column), (~absent).tolist()))
    if column in table.declared_levels:
        levels = [level for level in table.declared_levels[column] if level in cells]
    elif kind is Kind.CODES and column in table.texts:
        levels = _levels_of_codes(table, column, cells)
    elif kind is Kind.CODES:
        levels = [format_number(value + 0.0) for value in np.unique(table.values[~absent, column]).tolist()]
    else:
        levels = sorted(cells)
    if table.in_file:
        standard = set(canonical_spellings(levels).values())
        levels = [level for level in levels if level in standard]
    if absent.any():
        levels.append(MISSING_LEVEL)
    if table.weights is not None and table.weights.any() and not table.weights.all():
        levels.insert(0, levels[codes(table, column, levels)[table.weights != 0].min()])
    return tuple(dict.fromkeys(levels))


def _equal_as_numbers(levels: Sequence[str]) -> list[str]:
    """The levels that have the same numeric value as another level."""
    values = [numbers.parse(level, ".") for level in levels]
    counts = Counter(values)
    return [level for level, value in zip(levels, values, strict=True) if value is not None and counts[value] > 1]


def codes(table: Table, column: int, levels: Sequence[str]) -> NDArray[np.intp]:
    """Each row's index among the levels, or else MISSING_CODE or UNSEEN_CODE."""
    known = {visual_form(level): code for code, level in enumerate(levels)}
    known |= {level: code for code, level in enumerate(levels)}
    # A spreadsheet may have saved the level "01" as 1.
    by_value = {numbers.parse(level, "."): code for code, level in enumerate(levels)}
    for level in _equal_as_numbers(levels):  # only their spelling tells 3.1 from 3.10
        by_value[numbers.parse(level, ".")] = UNSEEN_CODE
        if column not in table.texts:
            known[level] = UNSEEN_CODE
    cells = table.cells(column)
    unknown = set(cells) - known.keys()
    if unknown:
        for row, cell in enumerate(cells):
            if cell in known:
                continue
            if visual_form(cell) in known:
                known[cell] = known[visual_form(cell)]
            elif table.values[row, column] in by_value:
                known[cell] = by_value[table.values[row, column]]
            elif cell in table.missing_words(column) or (
                cell.lower() in table.missing_markers and _are_numeric(levels)
            ):
                known[cell] = known.get(MISSING_LEVEL, MISSING_CODE)
            else:
                known[cell] = UNSEEN_CODE
    return np.fromiter(map(known.__getitem__, cells), np.intp, len(cells))


def _are_numeric(levels: Sequence[str]) -> bool:
    """Whether "-" and "none" mean a missing value beside these levels, as they do among numbers."""
    return MISSING_LEVEL in levels or all(numbers.is_number(units.split(level)[0]) for level in levels)


def fault(table: Table, row: int, column: int, code: int, levels: Sequence[str]) -> str:
    """The error message for a row whose code is MISSING_CODE or UNSEEN_CODE."""
    if code == MISSING_CODE:
        return table.missing_cell(row, column)
    cell = table.cell(row, column)
    equal = [level for level in levels if numbers.parse(level, ".") == table.values[row, column]]
    if equal:
        either = " or ".join(map(repr, equal))
        return f"{table.place(row, column)} is the number {cell}, which could be the level {either}; give its spelling"
    return f"{table.place(row, column)} is {cell[:40]!r}, a level that the model has not seen; {suggest(cell, levels)}"


def _simplified(level: str) -> str:
    """A level without case, width, accents, spaces and stray punctuation. Signs stay, as A+ and A- differ."""
    if (value := numbers.parse(level, ".")) is not None:
        return format_number(value)
    letters = "".join(c for c in unicodedata.normalize("NFKD", level).casefold() if not unicodedata.combining(c))
    letters = letters.replace("–", "-").rstrip(".,;:").strip("'\"`")
    letters = re.sub(r"(?<=[^\W\d])[-_.](?=[^\W\d])", "", letters)
    return re.sub(r"\s+", "", letters) or level


def _one_typo_apart(rare: str, usual: str) -> bool:
    """Whether one word differs, by one letter that is added, lost, changed or swapped with the next."""
    words = [re.split(r"[\W_]+", level.casefold()) for level in (rare, usual)]
    different = [pair for pair in zip(*words, strict=False) if pair[0] != pair[1]]
    if len(words[0]) != len(words[1]) or len(different) != 1:
        return False
    one, other = different[0]
    if len(other) < _SETTINGS.min_word_length or not (one + other).isalpha():
        return False
    start = next(i for i in range(len(one) + 1) if one[i : i + 1] != other[i : i + 1])
    one = one[start:]
    other = other[start:]
    swapped = one[:2] == other[1::-1] and one[2:] == other[2:]
    return swapped or one[1:] == other or one == other[1:] or (len(one) > 1 and one[1:] == other[1:])


def _similar_pairs(counts: Counter[str]) -> Iterator[tuple[str, str]]:
    """Pairs of levels that may be one: the rarer spelling, and the usual one."""
    alike: dict[str, list[str]] = {}
    for level in sorted(counts, key=lambda level: (counts[level], level)):
        alike.setdefault(_simplified(level), []).append(level)
    for similar in alike.values():
        yield from combinations(similar, 2)
    usual = [
        level for level, count in counts.most_common(kinds.SETTINGS.max_levels) if count >= _SETTINGS.min_usual_rows
    ]
    single = [level for level, count in counts.items() if count == 1 and len(alike[_simplified(level)]) == 1]
    for rare in single[: kinds.SETTINGS.max_levels]:
        yield from ((rare, level) for level in usual if _one_typo_apart(rare, level))


def _list_briefly(entries: Sequence[str]) -> str:
    return ", ".join(entries[: _SETTINGS.max_listed]) + (
        f" and {len(entries) - _SETTINGS.max_listed} more" if len(entries) > _SETTINGS.max_listed else ""
    )


def remarks(table: Table, column: int, levels: Sequence[str], asked: bool) -> Iterator[str]:
    """Notes on what the user should check in a factor. `asked` says that they declared the column to be one."""
    title = table.title(column)
    if len(levels) == 1:
        yield f"{title} is {levels[0][:40]!r} in every row, and gives no feature"
        return
    rows = codes(table, column, levels)
    counts = Counter(dict(zip(levels, np.bincount(rows, minlength=len(levels)).tolist(), strict=True)))
    first_rows = {levels[code]: table.rows[row] for code, row in zip(*np.unique(rows, return_index=True), strict=True)}

    def with_row(level: str) -> str:
        return f"{level[:40]!r} (row {first_rows.get(level)})"

    similar = list(islice(_similar_pairs(counts), _SETTINGS.max_listed))
    if similar:
        pairs = "; ".join(f"{with_row(rare)} and {usual[:40]!r}" for rare, usual in similar)
        yield f"{title} has levels that are spelt almost alike, and are fitted apart: {pairs}"
    weights = dict(zip(levels, np.bincount(rows, table.weights, len(levels)).tolist(), strict=True))
    weightless = [repr(level[:40]) for level in levels if not weights[level]]
    if weightless:
        yield f"{title} has levels with no weight, which get no coefficient: {_list_briefly(weightless)}"
    single = [level for level in levels if counts[level] == 1 and weights[level] and level not in dict(similar)]
    if single:
        reference = "; the first is the reference level" if single[0] == levels[0] else ""
        yield f"{title} has levels that rest on one row: {_list_briefly(list(map(with_row, single)))}{reference}"
    doubt = kinds.why_not_numeric(table, column)
    if doubt and not asked:
        yield f"{title} was taken as a factor, since it {doubt}"

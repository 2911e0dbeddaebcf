"""From a table's columns to a matrix of features: numbers stay, and text becomes dummies."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.data.tables import frames, numbers
from brexbench.data.tables.table import Table
from brexbench.errors import InputError, require_memory, suggest

# The world's countries fit. A column with more levels is far more often a key than a category.
_MOST_LEVELS = 250
# Numbers that serve as levels beside words, as in 2, 3, 4, "5more", are few; measurements are not.
_MOST_NUMERIC_LEVELS = 12
# Words among numbers are strays, not levels, if they fill at most this many cells or this share of the column.
_FEW_CELLS, _FEW_SHARE = 3, 0.1
_KEY_NAME = re.compile(r"(?i:(^|[\W_])(id|index|key|no\.?|nr)$)|[a-z]I[dD]$")


@dataclass(frozen=True)
class Column:
    """How one column becomes features.

    Attributes:
        levels: a text column's values. Each but the first gets a dummy. None for a column of numbers.
        sign: the percent or currency sign that its numbers carried.
    """

    name: str
    levels: tuple[str, ...] | None = None
    sign: str = ""

    @property
    def features(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]


@dataclass(frozen=True)
class Encoding:
    """The columns behind a matrix of features, in order."""

    columns: tuple[Column, ...]

    @cached_property
    def names(self) -> list[str]:
        return [feature for column in self.columns for feature in column.features]

    @cached_property
    def owners(self) -> list[Column]:
        """The column that each feature comes from."""
        return [column for column in self.columns for _ in column.features]

    def indices(self, role: str, wanted: Iterable[str]) -> list[int]:
        """The features that these names stand for. A text column's name stands for all of its dummies."""
        chosen = set()
        for name in wanted:
            found = [j for j, feature in enumerate(self.names) if name in (feature, self.owners[j].name)]
            if not found and all(name != column.name for column in self.columns):
                known = [*(column.name for column in self.columns), *self.names]
                raise InputError(f"{role}: there is no column {name!r}; {suggest(name, known)}")
            chosen.update(found)
        return sorted(chosen)

    def apply(self, frame: Any, features: Sequence[int] | None = None) -> NDArray[np.float64]:
        """These features (by default all) of new rows, a DataFrame or Table. Only their columns are needed."""
        table = frame if isinstance(frame, Table) else frames.to_table(frame)
        wanted = [self.names[j] for j in features] if features is not None else self.names
        owners = self.owners if features is None else [self.owners[j] for j in features]
        needed = Encoding(tuple(dict.fromkeys(owners)))
        places = locate([column.name for column in needed.columns], table.headings, table.names)
        A = needed.matrix(table, places)
        position = {name: j for j, name in enumerate(needed.names)}
        return A if wanted == needed.names else A[:, [position[name] for name in wanted]]

    def matrix(self, table: Table, places: Sequence[int]) -> NDArray[np.float64]:
        """The features, from the table's columns at these places. It is read-only, so a Problem need not copy it."""
        shape = len(table.rows), len(self.names)
        require_memory(8.0 * shape[0] * shape[1], f"a matrix of {shape[0]} rows and {shape[1]} features")
        A, start = np.zeros(shape, order="F"), 0
        for column, place in zip(self.columns, places, strict=True):
            if column.levels is None:
                A[:, start] = numeric(table, place)
                if column.sign and (sign := sign_of(table, place)) not in ("", column.sign):
                    raise InputError(f"{table.title(place)} is in {sign}, but the model was fitted in {column.sign}")
            else:
                codes = _codes(table, place, column.levels)
                rows = np.flatnonzero(codes)
                A[rows, start + codes[rows] - 1] = 1.0
            start += len(column.features)
        A.flags.writeable = False
        return A

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {"name": column.name, "levels": column.levels and list(column.levels), "sign": column.sign}
            for column in self.columns
        ]

    @classmethod
    def from_json(cls, columns: Iterable[dict[str, Any]]) -> "Encoding":
        return cls(tuple(Column(c["name"], c["levels"] and tuple(c["levels"]), c["sign"]) for c in columns))


def locate(names: Sequence[str], headings: Sequence[str] | None, distinct: Sequence[str]) -> list[int]:
    """Where a table with these headings and distinct names has the columns `names`.

    Letter case counts only where it tells two columns apart.
    """
    exact = {name: column for column, name in enumerate(distinct)}
    folded: dict[str, list[int]] = {}
    for column, heading in enumerate(headings or []):
        folded.setdefault(heading.casefold(), []).append(column)
    claimed = {exact[name] for name in names if name in exact}
    places, absent = [], []
    for name in names:
        found = [exact[name]] if name in exact else [j for j in folded.get(name.casefold(), []) if j not in claimed]
        if len(found) > 1:
            raise InputError(f"{name!r} could be column {' or '.join(str(column + 1) for column in found)}")
        places += found
        absent += [] if found else [name]
    if absent:
        others = [name for column, name in enumerate(distinct) if column not in places]
        hint = suggest(absent[0], others) if headings else "no header was seen, and columns are matched by name"
        hint = f"; {hint}" if hint.startswith(("did", "no header")) else ""
        raise InputError(f"has no column {', '.join(map(repr, absent[:20]))}, which the model needs{hint}")
    return places


def is_text(table: Table, column: int) -> bool:
    """Whether a column holds words, and not numbers with a few mistakes."""
    if column in table.orders:
        return True
    if column not in table.texts or column in table.dates:
        return False
    absent = np.isnan(table.values[:, column])
    words = Counter(cell for cell in table.texts[column][absent] if cell and cell.lower() not in numbers.MISSING)
    in_words, in_numbers = words.total(), int(np.count_nonzero(~absent))
    if words and all(map(numbers.is_number, words)):  # with the other decimal mark, or too large
        return False
    if not in_numbers:
        return bool(words) or len(set(table.texts[column]) - numbers.MISSING_WORDS) > 1
    few_numbers = np.unique(table.values[~absent, column]).size <= _MOST_NUMERIC_LEVELS
    if in_words > in_numbers:
        return few_numbers or len(words) > _MOST_NUMERIC_LEVELS
    strays = in_words <= max(_FEW_CELLS, _FEW_SHARE * (in_words + in_numbers)) or min(words.values()) == 1
    return few_numbers and not strays


def gaps(table: Table, column: int, text: bool) -> NDArray[np.bool_]:
    """Where a column of text, or of numbers, has a missing cell."""
    absent = np.isnan(table.values[:, column])
    if column in table.texts:
        cells = [cell or "" for cell in table.texts[column][absent]]
        if column in table.orders:
            absent[absent] = [not cell for cell in cells]
        elif text:
            absent[absent] = [cell in numbers.MISSING_WORDS for cell in cells]
        else:
            absent[absent] = [cell.lower() in numbers.MISSING for cell in cells]
    return absent


def missing_cell(table: Table, row: int, column: int) -> str:
    cell = table.cell(row, column)
    return f"{table.place(row, column)} " + (f"is {cell!r}, which marks a missing value" if cell else "is missing")


def numeric(table: Table, column: int, hint: str = "") -> NDArray[np.float64]:
    """A column's numbers, or an error that names the first cell that is none. `hint` is added for a stray word."""
    if column in table.ambiguous:
        line, cell = table.ambiguous[column]
        raise InputError(
            f"line {line}: {cell!r} is ambiguous, as its mark could be decimal or group thousands; give the decimal "
            "mark with --decimal, or save the file with commas between cells and decimal points"
        )
    values = table.values[:, column]
    if not np.isnan(values).any():
        return values
    row = int(np.argmax(np.isnan(values)))
    cell = table.cell(row, column)
    if cell.lower() in numbers.MISSING:
        raise InputError(missing_cell(table, row, column))
    if numbers.is_number(cell) and numbers.parse(cell, table.decimal) is None:
        hint = f" with this file's decimal mark {table.decimal!r}"
    raise InputError(f"{table.place(row, column)} is {cell[:40]!r}, not a finite number{hint}")


def sign_of(table: Table, column: int) -> str:
    """The percent or currency sign of a column of numbers. Two kinds in one column cannot be compared."""
    if column not in table.texts:
        return ""
    cells = table.texts[column]
    signs = {cell: numbers.split_sign(cell)[1] if cell else "" for cell in dict.fromkeys(cells)}
    first = next((cell for cell, sign in signs.items() if sign), None)
    if first is None:
        return ""
    for row, cell in enumerate(cells):
        # Beside 45%, a bare 0.4 could be either 40% or 0.4%. Beside $45 it is plain.
        if signs[cell] != signs[first] and (signs[cell] or (signs[first] == "%" and table.values[row, column])):
            found = table.cell(row, column)
            raise InputError(f"{table.place(row, column)} is {found!r}, but others are like {first!r}; use one unit")
    return signs[first]


def _codes(table: Table, column: int, levels: tuple[str, ...]) -> NDArray[np.intp]:
    cells, known = table.cells(column), {level: code for code, level in enumerate(levels)}
    # A spreadsheet may have saved the level "01" as 1.
    values = {value: known[level] for level in levels if (value := numbers.parse(level, ".")) is not None}
    for row, cell in enumerate(cells):
        if cell in known:
            continue
        if table.values[row, column] in values:
            known[cell] = values[table.values[row, column]]
        elif cell in numbers.MISSING_WORDS:
            raise InputError(missing_cell(table, row, column))
        else:
            fault = f"is {cell[:40]!r}, a level that the model has not seen; {suggest(cell, levels)}"
            raise InputError(f"{table.place(row, column)} {fault}")
    return np.fromiter(map(known.__getitem__, cells), np.intp, len(cells))


def leave_out(table: Table, columns: Sequence[int]) -> str:
    """How the user can leave these columns out."""
    them = "the column" if len(columns) == 1 else "them"
    flags = " ".join(f"--drop {shlex.quote(table.names[column])}" for column in columns)
    return f"leave {them} out with {flags}" if table.in_file else f"drop {them}"


def is_key(name: str, values: NDArray[np.float64]) -> bool:
    """Whether a column of numbers looks like identifiers: it counts the rows, or is named so and never repeats."""
    if _KEY_NAME.search(name):
        return bool((values == np.floor(values)).all()) and np.unique(values).size == values.size
    return values[0] in (0, 1) and values[-1] - values[0] == values.size - 1 and bool((np.diff(values) == 1).all())


def _no_category(table: Table, column: int) -> str | None:
    cells = [cell for cell in table.cells(column) if cell not in numbers.MISSING_WORDS]
    if column in table.dates:
        return "holds dates or times"
    levels = len(set(cells))
    mostly_distinct = levels > max(2, len(cells) / 2) and (levels > _MOST_NUMERIC_LEVELS or levels >= len(cells) - 1)
    if mostly_distinct or (levels > _MOST_LEVELS and column not in table.orders):
        return (
            f"has {levels} different values in {len(table.rows)} rows, such as {cells[0][:40]!r}, so it holds "
            "identifiers, dates or free text"
        )
    return None


def require_categories(table: Table, text: dict[int, bool]) -> None:
    """Name, all at once, the columns of text that cannot become dummies."""
    candidates = [column for column, words in text.items() if words or column in table.dates]
    if faults := {column: fault for column in candidates if (fault := _no_category(table, column))}:
        first, *others = faults
        also = f", as do {', '.join(repr(table.names[column]) for column in others)}" if others else ""
        raise InputError(f"{table.title(first)} {faults[first]}{also}; {leave_out(table, list(faults))}")


def _learn(table: Table, column: int, text: bool, notes: list[str]) -> Column:
    name, title = table.names[column], table.title(column)
    if not text:
        numeric(table, column, f"; mend the cell, or {leave_out(table, [column])}")
        return Column(name, sign=sign_of(table, column))
    seen = set(table.cells(column))
    levels = [level for level in table.orders[column] if level in seen] if column in table.orders else sorted(seen)
    alike = Counter(re.sub(r"\s+", " ", level.casefold()) for level in levels)
    if twins := [level for level in levels if alike[re.sub(r"\s+", " ", level.casefold())] > 1]:
        notes.append(f"{title} has levels that differ only in case or spaces: {', '.join(map(repr, twins[:6]))}")
    if len(levels) == 1:
        notes.append(f"{title} is {levels[0][:40]!r} in every row, and gives no feature")
    return Column(name, tuple(levels))


def learn(table: Table, text: dict[int, bool], notes: list[str]) -> Encoding:
    """The encoding of these columns of a table without gaps. `text` tells for each whether it holds words."""
    encoding = Encoding(tuple(_learn(table, column, words, notes) for column, words in text.items()))
    if repeated := [name for name, count in Counter(encoding.names).items() if count > 1]:
        raise InputError(f"two features would be called {repeated[0]!r}; rename one of their columns")
    if not encoding.names:
        raise InputError("has no feature columns beside the target")
    return encoding


def encode(frame: Any) -> tuple[NDArray[np.float64], Encoding]:
    """A DataFrame's features, and the encoding that gives the same features of new rows."""
    table = frames.to_table(frame)
    text = {column: is_text(table, column) for column in range(len(table.names))}
    for column, words in text.items():
        if (absent := gaps(table, column, words)).any():
            raise InputError(f"{missing_cell(table, int(absent.argmax()), column)}; drop or fill such rows first")
    require_categories(table, text)
    encoding = learn(table, text, [])
    return encoding.matrix(table, list(text)), encoding

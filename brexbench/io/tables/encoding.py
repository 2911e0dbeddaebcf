"""From a table's columns to a matrix of features: numbers stay, and a factor becomes dummies."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError, choice, require_memory, suggest
from brexbench.io.tables import conversion, dates, frames, kinds, levels
from brexbench.io.tables.kinds import Kind
from brexbench.io.tables.table import Table


@dataclass(frozen=True)
class Column:
    """How one column becomes features.

    Attributes:
        levels: a factor's values. Each but the first gets a dummy. None for any other column.
        sign: the percent or currency sign that its numbers carried.
        unit: the unit that followed its numbers.
        date_order: how its dates were written, if it is a column of dates or times. They become numbers of days.
        share: whether a workbook showed it as percentages, so that 45% was 0.45. With the sign "%" it was 45.
    """

    name: str
    levels: tuple[str, ...] | None = None
    sign: str = ""
    unit: str = ""
    date_order: dates.Order | None = None
    share: bool = False

    @property
    def features(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]

    @property
    def reference(self) -> str | None:
        """The level that a factor's dummies are measured against, unless each level has one."""
        return self.levels[0] if self.levels and self.levels[0] != levels.NO_LEVEL else None

    def numbers(self, table: Table, position: int, hint: str = "", allow_missing: bool = False) -> NDArray[np.float64]:
        """The values of a column that is no factor, from this place in a table."""
        if self.date_order:
            return conversion.days(table, position, self.date_order, hint, allow_missing=allow_missing)
        values = conversion.numeric(table, position, hint, unit=self.unit, allow_missing=allow_missing)
        if self.sign == "%" and position in table.percent_formatted and not conversion.sign_of(table, position):
            return values * 100
        fitted = "%" if self.share else self.sign or self.unit
        found = conversion.sign_of(table, position) if fitted else ""
        if found not in ("", fitted):
            raise InputError(f"{table.title(position)} is in {found}, but the model was fitted in {fitted}")
        return values / 100 if self.share and found else values

    def write_features(self, block: NDArray[np.float64], table: Table, position: int, unseen: str) -> None:
        """Write the features into a block of zeros."""
        if self.levels is None:
            block[:, 0] = self.numbers(table, position, allow_missing=unseen == "nan")
            return
        codes = levels.codes(table, position, self.levels)
        refused = codes == levels.MISSING_CODE if unseen == "zero" else codes < 0
        if unseen != "nan" and refused.any():
            row = int(refused.argmax())
            raise InputError(levels.fault(table, row, position, codes[row], self.levels))
        rows = np.flatnonzero(codes > 0)
        block[rows, codes[rows] - 1] = 1.0
        block[refused] = np.nan

    def to_json(self) -> dict[str, Any]:
        """The fields that version 1 of a saved model lacks are written only where they are set."""
        stored = {"name": self.name, "levels": self.levels and list(self.levels), "sign": self.sign}
        added = {"unit": self.unit, "date_order": self.date_order, "share": self.share}
        return stored | {key: value for key, value in added.items() if value}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Column":
        column = cls(**stored)
        return replace(column, levels=column.levels and tuple(column.levels))


@dataclass(frozen=True)
class Encoding:
    """The columns behind a matrix of features, in order."""

    columns: tuple[Column, ...]

    @classmethod
    def of_numbers(cls, names: Iterable[str]) -> "Encoding":
        """Each column is a feature as it stands."""
        return cls(tuple(map(Column, names)))

    @cached_property
    def names(self) -> list[str]:
        return [feature for column in self.columns for feature in column.features]

    @property  # not cached, since earlier pickles hold another value under this name
    def owners(self) -> NDArray[np.intp]:
        """For each feature, the index of the column that it comes from."""
        widths = [1 if column.levels is None else len(column.levels) - 1 for column in self.columns]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def factors(self) -> dict[str, tuple[str, ...]]:
        """The levels of each factor, by its name."""
        return {column.name: column.levels for column in self.columns if column.levels is not None}

    def indices(self, role: str, wanted: Iterable[str]) -> list[int]:
        """The features that these names stand for. A factor's name stands for all of its dummies."""
        sources = [self.columns[owner].name for owner in self.owners]
        chosen = set()
        for name in wanted:
            found = [j for j, feature in enumerate(self.names) if name in (feature, sources[j])]
            if not found and name not in self.factors:
                known = dict.fromkeys([*(column.name for column in self.columns), *self.names])
                raise InputError(f"{role}: there is no column {name!r}; {suggest(name, known)}")
            chosen.update(found)
        return sorted(chosen)

    def behind(self, features: Iterable[int]) -> "Encoding":
        """The encoding of only those columns that these features come from."""
        return Encoding(tuple(self.columns[owner] for owner in np.unique(self.owners[list(features)])))

    def apply(self, frame: Any, features: Sequence[int] | None = None, unseen: str = "error") -> NDArray[np.float64]:
        """These features (by default all) of new rows, a DataFrame or Table. Only their columns are needed.

        Args:
            unseen: "error" refuses a gap and a level that has no code. "nan" makes the features of that cell NaN.
                "zero" takes such a level for the first one, and refuses a gap.
        """
        choice("unseen", unseen, ("error", "nan", "zero"))
        table = frame if isinstance(frame, Table) else frames.to_table(frame)
        features = range(len(self.names)) if features is None else features
        wanted = [self.names[j] for j in features]
        needed = self.behind(features)
        positions = table.header.locate([column.name for column in needed.columns])
        A = needed.matrix(table, positions, unseen)
        index_of = {name: j for j, name in enumerate(needed.names)}
        return A if wanted == needed.names else A[:, [index_of[name] for name in wanted]]

    def matrix(self, table: Table, positions: Sequence[int], unseen: str = "error") -> NDArray[np.float64]:
        """The features, from the table's columns at these places. It is read-only, so a Problem need not copy it."""
        shape = len(table.rows), len(self.names)
        require_memory(8.0 * shape[0] * shape[1], f"a matrix of {shape[0]} rows and {shape[1]} features")
        A = np.zeros(shape, order="F")
        start = 0
        for column, position in zip(self.columns, positions, strict=True):
            end = start + len(column.features)
            column.write_features(A[:, start:end], table, position, unseen)
            start = end
        A.flags.writeable = False
        return A

    def to_json(self) -> list[dict[str, Any]]:
        return [column.to_json() for column in self.columns]

    @classmethod
    def from_json(cls, columns: Iterable[dict[str, Any]]) -> "Encoding":
        return cls(tuple(map(Column.from_json, columns)))


def learn_numeric_column(table: Table, position: int, kind: Kind, hint: str, all_rows: Table | None = None) -> Column:
    """A column that is no factor. `hint` is added to the error for a stray word."""
    column = Column(table.names[position])
    if kind is Kind.DATES:
        column = replace(column, date_order=dates.possible_orders(kinds.word_counts(all_rows or table, position))[0])
    elif kind is Kind.QUANTITIES:
        column = replace(column, unit=conversion.unit_of(all_rows or table, position))
    column.numbers(table, position, hint)
    if kind is not Kind.NUMBERS:
        return column
    sign = conversion.sign_of(table, position)
    return replace(column, sign=sign, share=position in table.percent_formatted and not sign)


def _learn(table: Table, position: int, kind: Kind, all_rows: Table | None) -> Column:
    if kind.is_factor:
        return Column(table.names[position], levels.learn(table, position, kind))
    return learn_numeric_column(table, position, kind, f"; mend the cell, or {table.drop_advice([position])}", all_rows)


def learn(table: Table, columns: dict[int, Kind], all_rows: Table | None = None) -> Encoding:
    """The encoding of these columns of a table. Only a factor may have gaps, which become a level.

    If rows were left out, `all_rows` still has them: they may be what shows that the month comes before the day.
    """
    encoding = Encoding(tuple(_learn(table, position, kind, all_rows) for position, kind in columns.items()))
    repeated = [name for name, count in Counter(encoding.names).items() if count > 1]
    if repeated:
        raise InputError(f"two features would be called {repeated[0]!r}; rename one of their columns")
    if not encoding.names:
        raise InputError("has no feature columns beside the target")
    return encoding

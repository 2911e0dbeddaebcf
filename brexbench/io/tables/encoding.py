"""From a table's columns to a matrix of features: numbers stay, and a factor becomes dummies."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError, choice, require_memory, suggest
from brexbench.io.tables import dates, frames, kinds, levels, measures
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

    def numbers(self, table: Table, place: int, hint: str = "", allow_gaps: bool = False) -> NDArray[np.float64]:
        """The values of a column that is no factor, from this place in a table."""
        if self.date_order:
            return measures.days(table, place, self.date_order, hint, allow_gaps=allow_gaps)
        values = measures.numeric(table, place, hint, unit=self.unit, allow_gaps=allow_gaps)
        if self.sign == "%" and place in table.shares and not measures.sign_of(table, place):
            return values * 100
        fitted = "%" if self.share else self.sign or self.unit
        found = measures.sign_of(table, place) if fitted else ""
        if found not in ("", fitted):
            raise InputError(f"{table.title(place)} is in {found}, but the model was fitted in {fitted}")
        return values / 100 if self.share and found else values

    def fill(self, block: NDArray[np.float64], table: Table, place: int, unseen: str) -> None:
        """Write the features into a block of zeros."""
        if self.levels is None:
            block[:, 0] = self.numbers(table, place, allow_gaps=unseen == "nan")
            return
        codes = levels.codes(table, place, self.levels)
        refused = codes == levels.GAP if unseen == "zero" else codes < 0
        if unseen != "nan" and refused.any():
            row = int(refused.argmax())
            raise InputError(levels.fault(table, row, place, codes[row], self.levels))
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
        places = table.header.locate([column.name for column in needed.columns])
        A = needed.matrix(table, places, unseen)
        position = {name: j for j, name in enumerate(needed.names)}
        return A if wanted == needed.names else A[:, [position[name] for name in wanted]]

    def matrix(self, table: Table, places: Sequence[int], unseen: str = "error") -> NDArray[np.float64]:
        """The features, from the table's columns at these places. It is read-only, so a Problem need not copy it."""
        shape = len(table.rows), len(self.names)
        require_memory(8.0 * shape[0] * shape[1], f"a matrix of {shape[0]} rows and {shape[1]} features")
        A = np.zeros(shape, order="F")
        start = 0
        for column, place in zip(self.columns, places, strict=True):
            end = start + len(column.features)
            column.fill(A[:, start:end], table, place, unseen)
            start = end
        A.flags.writeable = False
        return A

    def to_json(self) -> list[dict[str, Any]]:
        return [column.to_json() for column in self.columns]

    @classmethod
    def from_json(cls, columns: Iterable[dict[str, Any]]) -> "Encoding":
        return cls(tuple(map(Column.from_json, columns)))


def learn_measure(table: Table, place: int, kind: Kind, hint: str, whole: Table | None = None) -> Column:
    """A column that is no factor. `hint` is added to the error for a stray word."""
    column = Column(table.names[place])
    if kind is Kind.DATES:
        column = replace(column, date_order=dates.orders(kinds.words_of(whole or table, place))[0])
    elif kind is Kind.QUANTITIES:
        column = replace(column, unit=measures.unit_of(whole or table, place))
    column.numbers(table, place, hint)
    if kind is not Kind.NUMBERS:
        return column
    sign = measures.sign_of(table, place)
    return replace(column, sign=sign, share=place in table.shares and not sign)


def _learn(table: Table, place: int, kind: Kind, whole: Table | None) -> Column:
    if kind.is_factor:
        return Column(table.names[place], levels.learn(table, place, kind))
    return learn_measure(table, place, kind, f"; mend the cell, or {table.leave_out([place])}", whole)


def learn(table: Table, columns: dict[int, Kind], whole: Table | None = None) -> Encoding:
    """The encoding of these columns of a table. Only a factor may have gaps, which become a level.

    If rows were left out, `whole` still has them: they may be what shows that the month comes before the day.
    """
    encoding = Encoding(tuple(_learn(table, place, kind, whole) for place, kind in columns.items()))
    repeated = [name for name, count in Counter(encoding.names).items() if count > 1]
    if repeated:
        raise InputError(f"two features would be called {repeated[0]!r}; rename one of their columns")
    if not encoding.names:
        raise InputError("has no feature columns beside the target")
    return encoding

"""The encoding of a table's columns as features: a number is one feature, and a factor becomes dummy variables.

Factors use treatment coding, with a dummy for each level but the first, which is the reference level. An encoding is
learnt from the training rows and saved with the model, so that new rows get the same features.
"""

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
    """How one column of a table becomes features.

    Attributes:
        name: the column's name.
        levels: the levels of a factor, of which each but the first gets a dummy. It is None for any other column.
        sign: the percent or currency sign that its numbers carried.
        unit: the unit that followed its numbers, such as "mg".
        date_order: how its dates were written, if it holds dates or times. They become numbers of days.
        share: whether a workbook formatted it as percentages, so that 45% was read as 0.45. The text "45%" is read as
            45 instead, and sets `sign`.
    """

    name: str
    levels: tuple[str, ...] | None = None
    sign: str = ""
    unit: str = ""
    date_order: dates.Order | None = None
    share: bool = False

    @property
    def features(self) -> list[str]:
        """The names of its features, such as `dose` or `site=south`."""
        return [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]

    @property
    def reference(self) -> str | None:
        """The reference level of a factor. It is None for other columns, and if every level has a dummy."""
        return self.levels[0] if self.levels and self.levels[0] != levels.NO_LEVEL else None

    def numbers(self, table: Table, position: int, hint: str = "", allow_missing: bool = False) -> NDArray[np.float64]:
        """Read this numeric column from a position in a table, on the scale that it had in the training rows.

        `hint` is appended to the error for a cell that is not a number.
        """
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
        """Write this column's features into `block`, which must hold zeros. `unseen` is as in `Encoding.apply`."""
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
        """The column as it is saved. A field that version 1 of model.json lacks is written only if it is set."""
        stored = {"name": self.name, "levels": self.levels and list(self.levels), "sign": self.sign}
        added = {"unit": self.unit, "date_order": self.date_order, "share": self.share}
        return stored | {key: value for key, value in added.items() if value}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Column":
        column = cls(**stored)
        return replace(column, levels=column.levels and tuple(column.levels))


@dataclass(frozen=True)
class Encoding:
    """How a table's columns become a matrix of features.

    Attributes:
        columns: the encoding of each column, in the order of the features.

    Example:
        >>> import pandas as pd
        >>> from brexbench.io.tables.encoding import Column, Encoding
        >>> encoding = Encoding((Column("dose"), Column("site", levels=("north", "south"))))
        >>> encoding.names
        ['dose', 'site=south']
        >>> encoding.apply(pd.DataFrame({"site": ["south", "north"], "dose": [5, 7]})).tolist()
        [[5.0, 1.0], [7.0, 0.0]]
    """

    columns: tuple[Column, ...]

    @classmethod
    def of_numbers(cls, names: Iterable[str]) -> "Encoding":
        """The encoding in which each of these columns is one feature, unchanged."""
        return cls(tuple(map(Column, names)))

    @cached_property
    def names(self) -> list[str]:
        """The name of each feature."""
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
        """The indices of the features with these names. A factor's name stands for all of its dummies.

        `role` is the argument that gave the names, which an error mentions.
        """
        sources = [self.columns[owner].name for owner in self.owners]
        chosen = set()
        for name in wanted:
            found = [j for j, feature in enumerate(self.names) if name in (feature, sources[j])]
            if not found and name not in self.factors:
                known = dict.fromkeys([*(column.name for column in self.columns), *self.names])
                raise InputError(f"{role}: there is no column {name!r}; {suggest(name, known)}")
            chosen.update(found)
        return sorted(chosen)

    def for_features(self, features: Iterable[int]) -> "Encoding":
        """The encoding of only those columns that these features come from."""
        return Encoding(tuple(self.columns[owner] for owner in np.unique(self.owners[list(features)])))

    def apply(
        self, frame: "frames.Frame | Table", features: Sequence[int] | None = None, unseen: str = "error"
    ) -> NDArray[np.float64]:
        """Compute the features of new rows.

        Args:
            frame: a DataFrame or a Table. Its columns are matched by name, and only those that are used must be there.
            features: the indices of the features to compute. The default is all of them.
            unseen: what to do with a level that the training rows did not have. "error" refuses it, "zero" treats it as
                the reference level, and "nan" makes its features NaN. A missing value is NaN with "nan", and is refused
                otherwise.

        Returns:
            A matrix with a column for each of the features.
        """
        choice("unseen", unseen, ("error", "nan", "zero"))
        table = frame if isinstance(frame, Table) else frames.to_table(frame)
        features = range(len(self.names)) if features is None else features
        wanted = [self.names[j] for j in features]
        needed = self.for_features(features)
        positions = table.header.locate([column.name for column in needed.columns])
        A = needed.matrix(table, positions, unseen)
        index_of = {name: j for j, name in enumerate(needed.names)}
        return A if wanted == needed.names else A[:, [index_of[name] for name in wanted]]

    def matrix(self, table: Table, positions: Sequence[int], unseen: str = "error") -> NDArray[np.float64]:
        """Compute the features from the columns at these positions. The result is read-only, to save a copy."""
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
    """Learn the unit, sign or date order of a column that is not a factor, and check that every cell can be read.

    `hint` is appended to the error for a cell that is not a number. `all_rows` is as in `learn`.
    """
    column = Column(table.names[position])
    if kind is Kind.DATES:
        column = replace(column, date_order=dates.possible_orders(kinds.word_counts(all_rows or table, position))[0])
    elif kind is Kind.QUANTITIES:
        column = replace(column, unit=conversion.unit_of(all_rows or table, position))
    column.numbers(table, position, hint)  # raises an error at the first cell that cannot be read
    if kind is not Kind.NUMBERS:
        return column
    sign = conversion.sign_of(table, position)
    return replace(column, sign=sign, share=position in table.percent_formatted and not sign)


def _learn(table: Table, position: int, kind: Kind, all_rows: Table | None) -> Column:
    if kind.is_factor:
        return Column(table.names[position], levels.learn(table, position, kind))
    return learn_numeric_column(table, position, kind, f"; mend the cell, or {table.drop_advice([position])}", all_rows)


def learn(table: Table, columns: dict[int, Kind], all_rows: Table | None = None) -> Encoding:
    """Learn the encoding of some columns of a table. Only a factor may have missing values, which become a level.

    Args:
        table: the training rows.
        columns: the kind of each column, by its position.
        all_rows: the table before incomplete rows were dropped. Those rows may be the only ones that show whether the
            month comes before the day.
    """
    encoding = Encoding(tuple(_learn(table, position, kind, all_rows) for position, kind in columns.items()))
    repeated = [name for name, count in Counter(encoding.names).items() if count > 1]
    if repeated:
        raise InputError(f"two features would be called {repeated[0]!r}; rename one of their columns")
    if not encoding.names:
        raise InputError("has no feature columns beside the target")
    return encoding

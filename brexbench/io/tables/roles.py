"""Give each column of a table its role: response, weight, offset, feature or none. The result is a Dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError, suggest
from brexbench.core.messages import first_few
from brexbench.io.dataset import Dataset, Offset, Positions
from brexbench.io.tables import encoding, gaps, kinds, numbers, remarks, totals
from brexbench.io.tables.encoding import Column, Encoding
from brexbench.io.tables.header import Header, as_seen, each
from brexbench.io.tables.kinds import Kind
from brexbench.io.tables.layout import ROW_NAMES
from brexbench.io.tables.table import Table, spellings

_TRUTH_VALUES = ({"TRUE", "FALSE"}, {"True", "False"}, {"true", "false"})


@dataclass(frozen=True)
class Roles:
    """What the user wants of the columns, each given by its name or its number from 1.

    Attributes:
        labels: whether the target may be text.
        counts: whether the target must not be negative.
        factors: columns whose values are levels, although they are numbers or dates.
        offset, exposure: a column that is added to the linear predictor, or one whose logarithm is.
        missing: "error", "drop" for rows with a missing cell, or "level" for the gaps of a factor.
        totals: "error", "drop" or "keep", for rows that sum the others.
    """

    target: str | None = None
    labels: bool = False
    counts: bool = False
    drop: Sequence[str] = ()
    keep: Sequence[str] = ()
    factors: Sequence[str] = ()
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    missing: str = "error"
    totals: str = "error"


def kept(wanted: Sequence[str], code: Encoding, places: Sequence[int], header: Header) -> tuple[int, ...]:
    """The features that these names stand for. `places` are those of the encoded columns in the file."""
    by_place = dict(zip(places, code.columns, strict=True))

    def features(name: str) -> list[int]:
        if name in code.names:
            return [code.names.index(name)]
        place = header.find("keep", name)
        if place not in by_place:
            raise InputError(f"keep: {name!r} is not a feature: it is dropped, or it is the target or the weights")
        return code.indices("keep", [by_place[place].name])

    return tuple(sorted(each(wanted, features)))


def _named(table: Table, roles: Roles) -> dict[str, int]:
    """The column of each role that takes just one."""
    if roles.target is None and table.headings is None:
        raise InputError("give the response column with --target as a number, from 1, since no header was seen")
    if roles.target is None:
        raise InputError(f"give the response column with --target; {suggest('', filter(None, table.headings or []))}")
    wanted = {"target": roles.target, "weights": roles.weights, "offset": roles.offset, "exposure": roles.exposure}
    named: dict[str, int] = {}
    for role, name in wanted.items():
        if name is not None:
            named[role] = table.header.find(role, name)
        if role != "target" and named.get(role) == named["target"]:
            raise InputError(f"{role}: {table.title(named['target'])} is the target")
    return named


def _left_out(table: Table, column: int) -> str | None:
    """Why a column is no feature, if it is none."""
    headings = table.headings
    if headings and headings[column] and not ROW_NAMES.fullmatch(headings[column]):
        return None
    no_numbers = bool(np.isnan(table.values[:, column]).all())
    if no_numbers and not any(table.cells(column)) and not (headings and headings[column]):
        return "is empty, and is not a feature"
    if headings is None:
        # With no header to tell, only distinct texts in the first column are row names.
        named = column == 0 and no_numbers and not table.doubt_of_row_names(0)
        return "holds row names, and is not a feature" if named else None
    if not all(ROW_NAMES.fullmatch(name) for name in headings[: column + 1]):
        return None
    doubt = table.doubt_of_row_names(column)
    if doubt:
        return f"was taken for row names, although it {doubt}; to make it a feature, give it a name"
    return "holds row names, and is not a feature"


def _features(table: Table, named: dict[str, int], roles: Roles, notes: list[str]) -> dict[int, Kind]:
    dropped = table.header.find_all("drop", roles.drop)
    factors = table.header.find_all("factor", roles.factors)
    for role, column in named.items():
        if column in dropped | factors:
            raise InputError(f"{'drop' if column in dropped else 'factor'}: {table.title(column)} is the {role}")
    features = []
    for column in range(len(table.names)):
        if column in dropped or column in named.values():
            continue
        reason = None if column in factors else _left_out(table, column)
        if reason:
            notes.append(f"column {column + 1} {reason}")
        else:
            features.append(column)
    if not features:
        raise InputError("has no feature columns beside the target")
    table.require_readable([*named.values(), *features])
    return kinds.of_columns(table, features, factors)


def _has_labels(table: Table, column: int) -> bool:
    """Whether a response of two classes is words, which predictions should repeat."""
    if column in table.texts and not np.isnan(table.values[:, column]).any():
        return column in table.strings if column in table.orders else set(table.texts[column]) in _TRUTH_VALUES
    return kinds.is_text(table, column)


def _measure(table: Table, place: int, hint: str, notes: list[str]) -> tuple[Column, NDArray[np.float64]]:
    """A column of numbers that is no feature, and its values."""
    kind = kinds.of_column(table, place)
    column = encoding.learn_measure(table, place, Kind.NUMBERS if kind.is_factor else kind, hint)
    notes.extend(remarks.of_scales([column]))
    return column, column.numbers(table, place).copy()


def _require(table: Table, column: int, allowed: NDArray[np.bool_], rule: str) -> None:
    if not allowed.all():
        row = int(allowed.argmin())
        raise InputError(f"{table.place(row, column)} is {table.cell(row, column)}, but {rule}")


def _response(table: Table, column: int, roles: Roles, notes: list[str]) -> NDArray[np.float64]:
    hint = "; the target should be numbers, or two labels for --loss logistic"
    if not roles.labels and kinds.is_text(table, column) and len(set(table.cells(column))) == 2:
        hint = "; for two text labels, use the logistic loss (--loss logistic)"
    y = _measure(table, column, hint, notes)[1]
    if roles.counts:
        _require(table, column, y >= 0, "a count cannot be negative")
    return y


def _labels(table: Table, column: int) -> NDArray[Any]:
    cells = table.cells(column)
    y = np.array(list(map(spellings(cells).get, cells)))
    labels, first, counts = np.unique(y, return_index=True, return_counts=True)
    if labels.size > 2:
        rarest = counts.argmin()
        listed = first_few([repr(str(label)[:40]) for label in labels], 5)
        raise InputError(
            f"{table.title(column)} has {labels.size} labels ({listed}), but this loss takes two; the rarest, "
            f"{str(labels[rarest])[:40]!r}, is first in row {table.rows[first[rarest]]}"
        )
    return y


def _weights(table: Table, column: int, notes: list[str]) -> NDArray[np.float64]:
    weights = _measure(table, column, "", notes)[1]
    _require(table, column, weights >= 0, "a weight cannot be negative")
    return weights


def _offset(table: Table, place: int, is_exposure: bool, notes: list[str]) -> tuple[Offset, NDArray[np.float64]]:
    column, values = _measure(table, place, "", notes)
    if is_exposure:
        _require(table, place, values > 0, gaps.EXPOSURE_RULE)
    return Offset(column, is_exposure), np.log(values) if is_exposure else values


def _exposed(table: Table, exposure: int, roles: Roles, target: int, notes: list[str]) -> Table:
    idle = (_measure(table, exposure, "", [])[1] == 0) & (_response(table, target, roles, []) == 0)
    if idle.all() or not idle.any():
        return table
    notes.append(f"{gaps.unexposed(idle.sum())}, from row {table.rows[idle.argmax()]}")
    return table.take(~idle)


def of_table(table: Table, roles: Roles, notes: list[str]) -> Dataset:
    if len(table.names) < 2:
        raise InputError("holds no table with at least two columns")
    named = _named(table, roles)
    target = named["target"]
    whole = totals.without(table, roles.totals, notes)
    features = _features(whole, named, roles, notes)
    labels = roles.labels and _has_labels(whole, target)
    others = dict.fromkeys(named.values(), Kind.NUMBERS)
    # "None" or "-" can be one of two labels, but beside two others it is a gap.
    if labels and len(set(map(as_seen, whole.cells(target))) - numbers.MISSING_WORDS) <= 2:
        others[target] = Kind.WORDS
    table = gaps.without(whole, features, others, roles.missing, notes)
    if "exposure" in named and not labels:
        table = _exposed(table, named["exposure"], roles, target, notes)
    if "weights" in named:
        table = replace(table, weights=_weights(table, named["weights"], notes))

    places = list(features)
    code = encoding.learn(table, features, whole)
    notes.extend(remarks.of_features(table, places, code, features))
    y = _labels(table, target) if labels else _response(table, target, roles, notes)
    added = named.get("offset", named.get("exposure"))
    source, offset = (None, None) if added is None else _offset(table, added, "exposure" in named, notes)
    return Dataset(
        A=code.matrix(table, places),
        y=y,
        names=code.names,
        weights=table.weights,
        offset=offset,
        offset_source=source,
        keep=kept(roles.keep, code, places, table.header),
        target=table.names[target],
        encoding=code,
        positions=None if table.headings else Positions(len(table.names), tuple(places), target, offset=added),
    )

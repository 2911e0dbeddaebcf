"""Turn a Table into a Dataset, by giving each column its role: response, weights, offset, feature or unused."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError, suggest
from brexbench.core.messages import first_few
from brexbench.io.dataset import Dataset, Offset, Positions
from brexbench.io.tables import kinds, missing_values, numbers, remarks, totals
from brexbench.io.tables.encoding import Column, Encoding, learn, learn_numeric_column
from brexbench.io.tables.header import Header, resolve_names, visual_form
from brexbench.io.tables.kinds import Kind
from brexbench.io.tables.layout import ROW_NAMES
from brexbench.io.tables.table import Table, canonical_spellings

_TRUTH_VALUES = ({"TRUE", "FALSE"}, {"True", "False"}, {"true", "false"})


@dataclass(frozen=True)
class Roles:
    """The roles that the user gives to the columns. A column is given by its name, or by its number from 1.

    Attributes:
        target: the response.
        labels: whether the response may be text, as it may for a classifier.
        counts: whether the response must not be negative.
        drop: the columns to leave out.
        keep: the columns to include in every model.
        factors: the columns to treat as factors, although they hold numbers or dates.
        weights: the column that holds the rows' weights.
        offset: a column that is added to the linear predictor.
        exposure: a column whose logarithm is added to the linear predictor.
        missing: "error" refuses a missing value, "drop" leaves its row out, and "level" makes it a level of its factor.
        totals: "error", "drop" or "keep", for a row that sums or averages the others.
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


def kept_features(
    wanted: Sequence[str], encoding: Encoding, positions: Sequence[int], header: Header
) -> tuple[int, ...]:
    """The indices of the features that --keep forces into every model.

    `positions` says where the encoded columns are in the file.
    """
    by_position = dict(zip(positions, encoding.columns, strict=True))

    def features(name: str) -> list[int]:
        if name in encoding.names:
            return [encoding.names.index(name)]
        position = header.find("keep", name)
        if position not in by_position:
            raise InputError(f"keep: {name!r} is not a feature: it is dropped, or it is the target or the weights")
        return encoding.indices("keep", [by_position[position].name])

    return tuple(sorted(resolve_names(wanted, features)))


def _single_column_roles(table: Table, roles: Roles) -> dict[str, int]:
    """The positions of the target, weights, offset and exposure, for those that were given."""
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


def _why_not_feature(table: Table, column: int) -> str | None:
    """Why a column is left out without being asked, as row names and empty columns are, or None if it is a feature."""
    headings = table.headings
    if headings and headings[column] and not ROW_NAMES.fullmatch(headings[column]):
        return None
    no_numbers = bool(np.isnan(table.values[:, column]).all())
    if no_numbers and not any(table.cells(column)) and not (headings and headings[column]):
        return "is empty, and is not a feature"
    if headings is None:
        # With no header to tell, only distinct texts in the first column are row names.
        named = column == 0 and no_numbers and not table.why_not_row_names(0)
        return "holds row names, and is not a feature" if named else None
    if not all(ROW_NAMES.fullmatch(name) for name in headings[: column + 1]):
        return None
    doubt = table.why_not_row_names(column)
    if doubt:
        return f"was taken for row names, although it {doubt}; to make it a feature, give it a name"
    return "holds row names, and is not a feature"


def _features(table: Table, named: dict[str, int], roles: Roles, notes: list[str]) -> dict[int, Kind]:
    """The kind of each feature column, by its position."""
    dropped = table.header.find_all("drop", roles.drop)
    factors = table.header.find_all("factor", roles.factors)
    for role, column in named.items():
        if column in dropped | factors:
            raise InputError(f"{'drop' if column in dropped else 'factor'}: {table.title(column)} is the {role}")
    features = []
    for column in range(len(table.names)):
        if column in dropped or column in named.values():
            continue
        reason = None if column in factors else _why_not_feature(table, column)
        if reason:
            notes.append(f"column {column + 1} {reason}")
        else:
            features.append(column)
    if not features:
        raise InputError("has no feature columns beside the target")
    table.require_readable([*named.values(), *features])
    return kinds.of_columns(table, features, factors)


def _has_labels(table: Table, column: int) -> bool:
    """Whether a classifier's response is text, so that predictions should use the same labels."""
    if column in table.texts and not np.isnan(table.values[:, column]).any():
        return (
            column in table.string_columns
            if column in table.declared_levels
            else set(table.texts[column]) in _TRUTH_VALUES
        )
    return kinds.is_text(table, column)


def _numeric_column(table: Table, position: int, hint: str, notes: list[str]) -> tuple[Column, NDArray[np.float64]]:
    """The encoding and the values of a numeric response, weight or offset."""
    kind = kinds.of_column(table, position)
    column = learn_numeric_column(table, position, Kind.NUMBERS if kind.is_factor else kind, hint)
    notes.extend(remarks.on_scales([column]))
    return column, column.numbers(table, position).copy()


def _require(table: Table, column: int, allowed: NDArray[np.bool_], rule: str) -> None:
    """Raise an error that quotes the `rule` at the first row that is not `allowed`."""
    if not allowed.all():
        row = int(allowed.argmin())
        raise InputError(f"{table.place(row, column)} is {table.cell(row, column)}, but {rule}")


def _response(table: Table, column: int, roles: Roles, notes: list[str]) -> NDArray[np.float64]:
    hint = "; the target should be numbers, or two labels for --loss logistic"
    if not roles.labels and kinds.is_text(table, column) and len(set(table.cells(column))) == 2:
        hint = "; for two text labels, use the logistic loss (--loss logistic)"
    y = _numeric_column(table, column, hint, notes)[1]
    if roles.counts:
        _require(table, column, y >= 0, "a count cannot be negative")
    return y


def _labels(table: Table, column: int) -> NDArray[Any]:
    """The text labels of a classifier's response, of which there may be at most two."""
    cells = table.cells(column)
    y = np.array(list(map(canonical_spellings(cells).get, cells)))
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
    weights = _numeric_column(table, column, "", notes)[1]
    _require(table, column, weights >= 0, "a weight cannot be negative")
    return weights


def _offset(table: Table, position: int, is_exposure: bool, notes: list[str]) -> tuple[Offset, NDArray[np.float64]]:
    column, values = _numeric_column(table, position, "", notes)
    if is_exposure:
        _require(table, position, values > 0, missing_values.EXPOSURE_RULE)
    return Offset(column, is_exposure), np.log(values) if is_exposure else values


def _without_zero_exposure(table: Table, exposure: int, roles: Roles, target: int, notes: list[str]) -> Table:
    """Drop the rows whose exposure and count are both 0, unless that is all of them."""
    unexposed = (_numeric_column(table, exposure, "", [])[1] == 0) & (_response(table, target, roles, []) == 0)
    if unexposed.all() or not unexposed.any():
        return table
    notes.append(f"{missing_values.zero_exposure_note(unexposed.sum())}, from row {table.rows[unexposed.argmax()]}")
    return table.take(~unexposed)


def to_dataset(table: Table, roles: Roles, notes: list[str]) -> Dataset:
    """Remove totals and incomplete rows as `roles` asks, then encode the features and extract the response."""
    if len(table.names) < 2:
        raise InputError("holds no table with at least two columns")
    named = _single_column_roles(table, roles)
    target = named["target"]
    all_rows = totals.apply_policy(table, roles.totals, notes)
    features = _features(all_rows, named, roles, notes)
    labels = roles.labels and _has_labels(all_rows, target)
    others = dict.fromkeys(named.values(), Kind.NUMBERS)
    # "None" or "-" can be one of two labels, but beside two others it is a missing value.
    if labels and len(set(map(visual_form, all_rows.cells(target))) - numbers.MISSING_WORDS) <= 2:
        others[target] = Kind.WORDS
    table = missing_values.apply_policy(all_rows, features, others, roles.missing, notes)
    if "exposure" in named and not labels:
        table = _without_zero_exposure(table, named["exposure"], roles, target, notes)
    if "weights" in named:
        table = replace(table, weights=_weights(table, named["weights"], notes))

    positions = list(features)
    encoding = learn(table, features, all_rows)
    notes.extend(remarks.on_file_columns(table, positions, encoding, features))
    y = _labels(table, target) if labels else _response(table, target, roles, notes)
    offset_column = named.get("offset", named.get("exposure"))
    source, offset = (
        (None, None) if offset_column is None else _offset(table, offset_column, "exposure" in named, notes)
    )
    return Dataset(
        A=encoding.matrix(table, positions),
        y=y,
        names=encoding.names,
        weights=table.weights,
        offset=offset,
        offset_source=source,
        keep=kept_features(roles.keep, encoding, positions, table.header),
        target=table.names[target],
        encoding=encoding,
        positions=None
        if table.headings
        else Positions(len(table.names), tuple(positions), target, offset=offset_column),
    )

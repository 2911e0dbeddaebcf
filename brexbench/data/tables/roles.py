"""Give each column its role: response, weight, feature or none. The result is a Dataset."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.data.dataset import Dataset, Positions
from brexbench.data.tables import encoding, kinds, levels, measures, numbers, totals
from brexbench.data.tables.encoding import Column, Encoding
from brexbench.data.tables.kinds import Kind
from brexbench.data.tables.layout import ROW_NAMES
from brexbench.data.tables.table import Table, distinct_names, find_column
from brexbench.errors import InputError, suggest

_DROP_ROWS = "to leave out such rows, add --missing drop"
_COUNTER_ROWS = 10  # fewer rows may count 1, 2, 3 by chance


@dataclass(frozen=True)
class Roles:
    """What the user wants of the columns, each given by its name or its number from 1.

    Attributes:
        labels: whether the target may be text.
        missing: "error", or "drop" for rows with a missing cell.
        totals: "error", "drop" or "keep", for rows that sum the others.
    """

    target: str | None = None
    labels: bool = False
    drop: Sequence[str] = ()
    keep: Sequence[str] = ()
    weights: str | None = None
    missing: str = "error"
    totals: str = "error"


def _each(wanted: Sequence[str], find: Callable[[str], list[int]]) -> set[int]:
    """What these names stand for. One that is unknown may be several, with commas between them."""
    found: set[int] = set()
    for name in wanted:
        try:
            found.update(find(name))
        except InputError:
            if "," not in name:
                raise
            found |= _each(name.split(","), find)
    return found


def _find_target(table: Table, target: str | None) -> int:
    if target is not None:
        return table.find("target", target)
    if table.headings is None:
        raise InputError("give the response column with --target as a number, from 1, since no header was seen")
    raise InputError(f"give the response column with --target; {suggest('', filter(None, table.headings))}")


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
    if doubt := table.doubt_of_row_names(column):
        return f"was taken for row names, although it {doubt}; to make it a feature, give it a name"
    return "holds row names, and is not a feature"


def _features(table: Table, taken: dict[int, str], roles: Roles, notes: list[str]) -> list[int]:
    dropped = _each(roles.drop, lambda name: [table.find("drop", name)])
    if clash := dropped & set(taken):
        raise InputError(f"drop: {table.title(min(clash))} is the {taken[min(clash)]}")
    features = []
    for column in range(len(table.names)):
        if column not in taken and column not in dropped:
            if reason := _left_out(table, column):
                notes.append(f"column {column + 1} {reason}")
            else:
                features.append(column)
    if not features:
        raise InputError("has no feature columns beside the target")
    return features


def _without_totals(table: Table, wish: str, notes: list[str]) -> Table:
    found = [] if wish == "keep" else totals.find(table)
    for row, label, verb in found:
        fact = f"row {table.rows[row]}{f' ({label!r})' if label else ''} {verb} the others"
        if wish == "drop":
            notes.append(f"{fact}, and was left out")
        elif label:
            raise InputError(f"{fact}; to leave it out, delete it or add --totals drop (--totals keep fits it as data)")
        else:
            notes.append(f"{fact} like a row of totals, but is fitted; to leave it out, delete it or add --totals drop")
    if wish != "drop" or not found:
        return table
    return table.take(~np.isin(np.arange(len(table.rows)), [summary.row for summary in found]))


def _tell_of_gaps(absent: NDArray[np.bool_], counts: dict[str, int], notes: list[str]) -> None:
    worst = sorted(counts, key=counts.__getitem__, reverse=True)
    where = ", ".join(f"{counts[name]} in {name!r}" for name in worst[:5]) + (", …" if len(worst) > 5 else "")
    if absent.all():
        raise InputError(f"every row has a missing cell ({where}); leave such columns out with --drop")
    notes.append(f"dropped {absent.sum()} of {absent.size} rows for a missing cell" + (f" ({where})" if where else ""))


def _without_gaps(table: Table, text: dict[int, Kind], wish: str, notes: list[str]) -> Table:
    holes = {column: gaps for column, words in text.items() if (gaps := kinds.gaps(table, column, words)).any()}
    absent = np.logical_or.reduce([np.zeros(len(table.rows), bool), *holes.values()])
    if wish == "drop":
        _tell_of_gaps(absent, {table.names[column]: int(gaps.sum()) for column, gaps in holes.items()}, notes)
        return table.take(~absent) if holes else table
    for column, gaps in holes.items():
        if gaps.all() and len(gaps) > 1:
            raise InputError(f"{table.title(column)} is missing in every row; {table.leave_out([column])}")
    if holes:
        row = int(absent.argmax())
        cell = table.missing_cell(row, min(column for column, gaps in holes.items() if gaps[row]))
        raise InputError(f"{cell}; {_DROP_ROWS} ({absent.sum()} of {absent.size})")
    return table


def _has_labels(table: Table, column: int) -> bool:
    """Whether a logistic response is words, which predictions should repeat."""
    if column in table.texts and not np.isnan(table.values[:, column]).any():
        return set(table.texts[column]) in ({"TRUE", "FALSE"}, {"True", "False"}, {"true", "false"})
    return kinds.is_text(table, column)


def _response(table: Table, column: int, text: bool, labels: bool) -> Any:
    if not text:
        two = not labels and kinds.is_text(table, column) and len(set(table.cells(column))) == 2
        hint = "; for two text labels, use the logistic loss (--loss logistic)" if two else ""
        y = measures.numeric(table, column, hint or "; the target should be numbers, or two labels for --loss logistic")
        measures.sign_of(table, column)
        return y.copy()
    return np.array(table.cells(column))


def _weights(table: Table, column: int) -> NDArray[np.float64]:
    weights = measures.numeric(table, column).copy()
    if (weights < 0).any():
        row = int((weights < 0).argmax())
        raise InputError(f"{table.place(row, column)} is {table.cell(row, column)}, but a weight cannot be negative")
    return weights


def _remark(table: Table, features: list[int], code: Encoding, notes: list[str]) -> None:
    if percent := [repr(column.name) for column in code.columns if column.sign == "%"]:
        notes.append(f"percentages are read as written, 45% as 45, in {', '.join(percent[:10])}")
    for place, column in zip(features, code.columns, strict=True):
        values = table.values[:, place]
        if column.levels is not None:
            notes.extend(levels.remarks(table, place, column.levels))
        if column.levels is None and values.size >= _COUNTER_ROWS and kinds.is_key(column.name, values):
            notes.append(f"{table.title(place)} looks like identifiers; if so, {table.leave_out([place])}")


def _kept(wanted: Sequence[str], code: Encoding, places: Sequence[int], find: Callable[[str], int]) -> tuple[int, ...]:
    by_place = dict(zip(places, code.columns, strict=True))

    def features(name: str) -> list[int]:
        if name in code.names:
            return [code.names.index(name)]
        if (place := find(name)) not in by_place:
            raise InputError(f"keep: {name!r} is not a feature: it is dropped, or it is the target or the weights")
        return code.indices("keep", [by_place[place].name])

    return tuple(sorted(_each(wanted, features)))


def of_table(table: Table, roles: Roles, notes: list[str]) -> Dataset:
    if len(table.names) < 2:
        raise InputError("holds no table with at least two columns")
    target = _find_target(table, roles.target)
    weight = None if roles.weights is None else table.find("weights", roles.weights)
    if weight == target:
        raise InputError(f"weights: {table.title(target)} is the target")
    taken = {target: "target"} | ({} if weight is None else {weight: "weights"})
    table = _without_totals(table, roles.totals, notes)
    features = _features(table, taken, roles, notes)
    text = kinds.of_columns(table, features)
    labels = roles.labels and _has_labels(table, target)
    # "None" or "-" can be one of two labels, but beside two others it is a gap.
    two = labels and len(set(table.cells(target)) - numbers.MISSING_WORDS) <= 2
    table = _without_gaps(
        table,
        text | dict.fromkeys(taken, Kind.NUMBERS) | {target: Kind.WORDS if two else Kind.NUMBERS},
        roles.missing,
        notes,
    )
    code = encoding.learn(table, text)
    _remark(table, features, code, notes)
    y = _response(table, target, labels, roles.labels)
    return Dataset(
        code.matrix(table, features), y, code.names, weights=None if weight is None else _weights(table, weight),
        keep=_kept(roles.keep, code, features, lambda name: table.find("keep", name)), target=table.names[target],
        encoding=code, positions=None if table.headings else Positions(len(table.names), tuple(features), target),
    )  # fmt: skip


def _complete_rows(data: Dataset, wish: str, notes: list[str]) -> Dataset:
    from scipy import sparse

    A, weights = data.A, data.settings.get("weights")
    holes = {}
    if A.dtype.kind == "f" and sparse.issparse(A):
        holes["A"] = np.isin(np.arange(A.shape[0]), A.indices[np.isnan(A.data)])
    elif A.dtype.kind == "f":
        holes["A"] = np.isnan(A.min(axis=1))
    vectors = {data.target: data.y, "weights": data.weights}
    if any(vector is not None and vector.shape != A.shape[:1] for vector in (*vectors.values(), weights)):
        return data  # Problem says what is wrong with the shapes
    holes |= {name: np.isnan(v) for name, v in vectors.items() if v is not None and v.dtype.kind == "f"}
    holes = {name: gaps for name, gaps in holes.items() if gaps.any()}
    absent = np.logical_or.reduce([np.zeros(A.shape[0], bool), *holes.values()])
    if wish == "drop":
        _tell_of_gaps(absent, {name: int(gaps.sum()) for name, gaps in holes.items()}, notes)
    elif holes:
        name, gaps = next(iter(holes.items()))
        row = int(gaps.argmax())
        place = f"row {row + data.first_index} (counting from {data.first_index})"
        if name == "A":
            cells = A[[row]].toarray() if sparse.issparse(A) else A[row]
            place += f", column {data.name(int(np.isnan(cells).argmax()))!r}"
        raise InputError(f"{name}: {place} is NaN, which marks a missing value; {_DROP_ROWS}")
    if not holes:
        return data
    rows = np.flatnonzero(~absent)
    settings = data.settings | ({} if weights is None else {"weights": weights[rows]})
    kept_weights = None if data.weights is None else data.weights[rows]
    return replace(
        data,
        A=A[rows].tocsc() if sparse.issparse(A) else A[rows],
        y=data.y[rows],
        weights=kept_weights,
        settings=settings,
    )


def of_arrays(data: Dataset, roles: Roles, notes: list[str], libsvm_base: int | None = None) -> Dataset:
    """Apply the roles to a matrix that came with its response."""
    width, named = data.A.shape[1], bool(data.names)
    places = list(range(width))
    if data.names:
        data = replace(data, names=distinct_names(data.names))
    if roles.drop or roles.keep:
        names = [data.name(column) for column in places]
        dropped = _each(roles.drop, lambda name: [find_column("drop", name, names, names)])
        places = [column for column in places if column not in dropped]
        if not places:
            raise InputError("drop: leaves no column")
        code = Encoding(tuple(Column(names[column]) for column in places))
        data = replace(data, keep=_kept(roles.keep, code, places, lambda name: find_column("keep", name, names, names)))
        if dropped:
            settings = dict(data.settings)
            for name in ("lower", "upper"):
                if np.shape(settings.get(name, 0)) == (width,):
                    settings[name] = [settings[name][column] for column in places]
            if "keep" in settings:
                settings["keep"] = np.flatnonzero(np.isin(places, settings["keep"])).tolist()
            data = replace(data, A=data.A[:, places], names=code.names, settings=settings)
    positions = None if named else Positions(width, tuple(places), libsvm_base=libsvm_base)
    return _complete_rows(replace(data, positions=positions), roles.missing, notes)

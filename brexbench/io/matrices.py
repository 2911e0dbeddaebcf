"""Apply the user's roles to a matrix that came with its response, as in NPZ, MATLAB and LIBSVM files."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brexbench.core.errors import InputError, require_memory
from brexbench.io.dataset import Dataset, Positions
from brexbench.io.tables import encoding, gaps, kinds, roles
from brexbench.io.tables.encoding import Encoding
from brexbench.io.tables.header import Header
from brexbench.io.tables.table import Table


def dense(A: Any) -> Any:
    if not hasattr(A, "toarray"):
        return A
    require_memory(8.0 * A.shape[0] * A.shape[1], f"a dense matrix of {A.shape[0]} rows and {A.shape[1]} columns")
    return A.toarray()


def real(A: Any) -> Any:
    if A.dtype.kind not in "biuf":
        raise InputError(f"A: should be an array of real numbers, not {A.dtype}")
    return A


def rows_with_nan(A: Any) -> NDArray[np.bool_]:
    if hasattr(A, "toarray"):
        A = A.tocsc()
        return np.isin(np.arange(A.shape[0]), A.indices[np.isnan(A.data)])
    return np.isnan(A.min(axis=1, initial=0))


def _place(data: Dataset, row: int) -> str:
    return f"row {row + data.first_index} (counting from {data.first_index})"


def _is_rectangular(data: Dataset) -> bool:
    """If not, Problem says what is wrong with the shapes."""
    vectors = (data.y, data.weights, data.offset, data.settings.get("weights"))
    return all(vector is None or vector.shape == data.A.shape[:1] for vector in vectors)


def _complete_rows(data: Dataset, wish: str, factors: list[int], notes: list[str]) -> Dataset:
    rows, width = data.A.shape
    vectors = {data.target: data.y, "weights": data.weights}
    if data.offset_source is not None:
        vectors[data.offset_source.column.name] = data.offset
    if not _is_rectangular(data):
        return data
    columns = np.setdiff1d(np.arange(width), factors) if wish == "level" and factors else np.arange(width)
    A = data.A if columns.size == width else data.A[:, columns]
    holes = {"A": rows_with_nan(A)} if A.dtype.kind == "f" else {}
    holes |= {name: np.isnan(v) for name, v in vectors.items() if v is not None and v.dtype.kind == "f"}
    holes = {name: absent for name, absent in holes.items() if absent.any()}
    absent = np.logical_or.reduce([np.zeros(rows, bool), *holes.values()])
    if wish == "drop":
        cost = gaps.summary(absent, {name: int(mask.sum()) for name, mask in holes.items()})
        if absent.all():
            raise InputError(f"it would drop {cost}; leave such columns out with --drop")
        notes.append(f"dropped {cost}")
    elif holes:
        name, mask = next(iter(holes.items()))
        row = int(mask.argmax())
        column = f", column {data.name(columns[np.isnan(dense(A[[row]])).argmax()])!r}" if name == "A" else ""
        raise InputError(f"{name}: {_place(data, row)}{column} is NaN, which marks a missing value; {gaps.DROP_ROWS}")
    return _take(data, ~absent) if holes else data


def _take(data: Dataset, rows: NDArray[np.bool_]) -> Dataset:
    left = np.flatnonzero(rows)
    weights = data.settings.get("weights")
    return replace(
        data,
        A=data.A[left].tocsc() if hasattr(data.A, "toarray") else data.A[left],
        y=data.y[left],
        weights=None if data.weights is None else data.weights[left],
        offset=None if data.offset is None else data.offset[left],
        settings=data.settings | ({} if weights is None else {"weights": weights[left]}),
    )


def _unexposed(data: Dataset) -> NDArray[np.bool_]:
    """The rows with no exposure and no count. Any other exposure that is not above 0 is refused."""
    source = data.offset_source
    if source is None or not source.is_exposure or data.offset is None:
        return np.zeros(data.A.shape[0], bool)
    idle = (data.offset == 0) & (data.y == 0 if _is_rectangular(data) and data.offset.any() else False)
    wrong = (data.offset <= 0) & ~idle
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(f"{source.column.name}: {_place(data, row)} is {data.offset[row]:g}, but {gaps.EXPOSURE_RULE}")
    return idle


def _with_columns(data: Dataset, places: list[int], names: list[str]) -> Dataset:
    if not places:
        raise InputError("drop: leaves no column")
    settings = dict(data.settings)
    for name in ("lower", "upper"):
        if np.shape(settings.get(name, 0)) == (len(names),):
            settings[name] = [settings[name][column] for column in places]
    if "keep" in settings:
        settings["keep"] = np.flatnonzero(np.isin(places, settings["keep"])).tolist()
    planted = None if data.planted is None else data.planted[places]
    kept_names = [names[column] for column in places]
    return replace(data, A=data.A[:, places], names=kept_names, planted=planted, settings=settings)


def _with_dummies(data: Dataset, factors: list[int]) -> Dataset:
    by_column = [name for name in ("lower", "upper", "keep") if np.ndim(data.settings.get(name, 0))]
    if by_column:
        raise InputError(f"factor: the file sets {by_column[0]!r} for each column, which dummies would not match")
    rows, width = data.A.shape
    names = [data.name(column) for column in range(width)]
    table = Table(names, dense(real(data.A)).astype(float), {}, np.arange(rows) + data.first_index)
    weights = data.settings.get("weights") if data.weights is None else data.weights
    if weights is not None and _is_rectangular(data) and weights.dtype.kind in "biuf":
        table = replace(table, weights=weights)
    code = encoding.learn(table, kinds.of_columns(table, range(width), factors))
    return replace(data, A=code.matrix(table, range(width)), names=code.names, encoding=code, planted=None)


def with_roles(data: Dataset, wishes: roles.Roles, notes: list[str], libsvm_base: int | None = None) -> Dataset:
    """In `data`, the offset is still the file's own array, even if that is an exposure."""
    width = data.A.shape[1]
    named = bool(data.names)
    if named:
        data = replace(data, names=Header(data.names, width).names)
    # A sparse matrix may have millions of columns, which get names only if a flag needs them.
    names = [data.name(column) for column in range(width)] if wishes.drop or wishes.keep or wishes.factors else []
    header = Header(names, len(names))
    dropped = header.find_all("drop", wishes.drop)
    places = [column for column in range(width) if column not in dropped]
    if dropped:
        data = _with_columns(data, places, names)
    wanted = header.find_all("factor", wishes.factors)
    factors = [index for index, place in enumerate(places) if place in wanted]
    _unexposed(data)  # which names a fault by its row in the file
    data = _complete_rows(data, wishes.missing, factors, notes)
    idle = _unexposed(data)
    if idle.any():
        notes.append(gaps.unexposed(int(idle.sum())))
        data = _take(data, ~idle)
    if factors:
        data = _with_dummies(data, factors)
    if wishes.keep:
        code = data.encoding or Encoding.of_numbers(names[column] for column in places)
        data = replace(data, keep=roles.kept(wishes.keep, code, places, header))
    if wishes.exposure is not None and data.offset is not None:
        data = replace(data, offset=np.log(data.offset))
    return replace(data, positions=None if named else Positions(width, tuple(places), libsvm_base=libsvm_base))

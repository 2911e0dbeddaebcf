"""Parquet, through pyarrow: one file, or a folder of parts as Spark, Dask and pandas write it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

from brexbench.core.errors import InputError, require_memory
from brexbench.io.formats import sources
from brexbench.io.tables import frames, numbers
from brexbench.io.tables.table import Table

_SUFFIXES = (".parquet", ".pq", ".parq")
# These formats keep removed parts beside the current ones, and only their log tells which are which.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def _require_capacity(parquet: Any, parts: Sequence[Any]) -> None:
    """Refuse a table that exceeds the size limit or the memory, judging by the metadata of its files."""
    rows = 0
    size = 0.0
    for part in parts:
        facts = parquet.read_metadata(part)
        # A column of repeats is stored in a few bytes, even before it is compressed.
        stored = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
        size += max(stored, 8.0 * facts.num_rows * facts.num_columns)
        rows += facts.num_rows
    sources.require_size(size, sources.BINARY_LIMIT)
    require_memory(3 * size, f"a table of {rows} rows and {facts.num_columns} columns")


def _frame(parquet: Any, part: Any) -> Any:
    schema = parquet.ParquetFile(part).schema_arrow
    words = [field.name for field in schema if str(field.type).endswith(("string", "binary"))]
    frame = parquet.ParquetFile(part, read_dictionary=words).read().to_pandas()
    # Text was read as a dictionary so that a long repeated cell is held once. That does not make it a category.
    return frame.astype({name: object for name in frame.columns if name in words})


def _declared(parquet: Any, part: Path | BinaryIO, *types: str) -> set[str]:
    """The columns that had one of these types in pandas. Parquet has no categories of numbers, nor a folder a type."""
    columns = (parquet.read_schema(part).pandas_metadata or {}).get("columns", [])
    return {column.get("field_name", column["name"]) for column in columns if column["pandas_type"] in types}


def _table(frame: Any, categories: set[str], notes: list[str]) -> Table:
    if frame.empty:
        raise InputError("holds no data")
    named = [str(name) for name in frame.index.names if name is not None]
    if named:
        notes.append(f"the index {', '.join(named)} holds row names, and is not a feature")
    types = {name: "category" for name in frame.columns if str(name) in categories}
    return frames.to_table(frame.astype(types), in_file=True)


def read(stream: BinaryIO, notes: list[str]) -> Table:
    parquet = sources.require_module("pyarrow.parquet", "Parquet", "parquet")
    with sources.reading("Parquet"):
        _require_capacity(parquet, [stream])
        frame = _frame(parquet, stream)
        categories = _declared(parquet, stream, "categorical")
    return _table(frame, categories, notes)


def _parts(folder: Path, top: Path) -> list[Path]:
    """The folder's own parts, and those below it in folders such as site=Bern. Writers mark other files by _ or ."""
    parts = []
    for entry in sorted(folder.iterdir(), key=lambda entry: (len(entry.name), entry.name)):
        if entry.name.startswith(("_", ".")):
            continue
        if entry.is_dir() and "=" in entry.name and not entry.is_symlink():
            parts += _parts(entry, top)
        elif entry.is_file() and entry.suffix.lower() in _SUFFIXES:
            parts.append(entry)
        else:
            raise InputError(f"is a folder, and {entry.relative_to(top)} is no part of a Parquet table; give one file")
    return parts


def _keys(part: Path, folder: Path) -> dict[str, str | None]:
    """The columns that a part's folders stand for."""
    pairs = (map(unquote, name.split("=", 1)) for name in part.relative_to(folder).parts[:-1])
    return {name: None if value == _NO_VALUE else value for name, value in pairs}


def _require_no_log(folder: Path) -> None:
    for log, kind in _LOGS.items():
        if (folder / log).is_dir():
            raise InputError(
                f"is a {kind} table, whose parts may hold removed rows, and is not read; export it as plain Parquet"
            )
    if "=" in folder.name:
        _require_no_log(folder.parent)


def read_folder(folder: Path, notes: list[str]) -> Table:
    _require_no_log(folder.resolve())
    parts = _parts(folder, folder)
    if not parts:
        raise InputError("is a folder with no Parquet parts; give the name of a data file")
    parquet = sources.require_module("pyarrow.parquet", "Parquet", "parquet")
    import pandas as pd

    with sources.reading("Parquet"):
        _require_capacity(parquet, parts)
        pieces = [_frame(parquet, part) for part in parts]
        for part, piece in zip(parts, pieces, strict=True):
            for name, value in _keys(part, folder).items():
                piece[name] = piece.get(name, value)
            if set(piece.columns) != set(pieces[0].columns):
                names = " and ".join(str(other.relative_to(folder)) for other in (parts[0], part))
                raise InputError(f"{names} have different columns, so they are not parts of one table; give one file")
        frame = pd.concat([piece for piece in pieces if len(piece)] or pieces)
        categories = _declared(parquet, parts[0], "categorical")
        for name in _keys(parts[0], folder).keys() - categories - _declared(parquet, parts[0], "unicode", "object"):
            cells = set(map(str, frame[name].dropna()))
            if all(numbers.parse(cell, ".") is not None and not numbers.has_leading_zero(cell) for cell in cells):
                frame[name] = frame[name].map(lambda cell: numbers.parse(str(cell), ".")).astype(float)
    notes.append(f"the folder's {len(parts)} parts were read as one table, and rows are counted through them")
    return _table(frame, categories, notes)

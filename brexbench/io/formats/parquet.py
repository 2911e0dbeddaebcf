"""Read Parquet with pyarrow: one file, or a partitioned dataset as Spark, Dask and pandas write it.

A partitioned dataset is a folder of files, called parts. With Hive partitioning, a column is stored in the names of
subfolders such as site=Bern, and is called a partition key.
"""

from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import unquote

from brexbench.core.errors import InputError, require_memory
from brexbench.io.formats import sources
from brexbench.io.tables import frames, numbers
from brexbench.io.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

_SUFFIXES = (".parquet", ".pq", ".parq")
# These table formats keep deleted parts beside the current ones, and only their log says which are which.
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


def _require_capacity(parquet: ModuleType, parts: Sequence[Path | BinaryIO]) -> None:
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


def _frame(parquet: ModuleType, part: Path | BinaryIO) -> "pd.DataFrame":
    """Read one file as a pandas DataFrame."""
    schema = parquet.ParquetFile(part).schema_arrow
    words = [field.name for field in schema if str(field.type).endswith(("string", "binary"))]
    frame = parquet.ParquetFile(part, read_dictionary=words).read().to_pandas()
    # Text was read as a dictionary so that a long repeated cell is held once. That does not make it a category.
    return frame.astype({name: object for name in frame.columns if name in words})


def _declared(parquet: ModuleType, part: Path | BinaryIO, *types: str) -> set[str]:
    """The columns that had one of these types in pandas.

    Parquet itself records neither numeric categories nor the type of a partition key.
    """
    columns = (parquet.read_schema(part).pandas_metadata or {}).get("columns", [])
    return {column.get("field_name", column["name"]) for column in columns if column["pandas_type"] in types}


def _table(frame: "pd.DataFrame", categories: set[str], notes: list[str]) -> Table:
    if frame.empty:
        raise InputError("holds no data")
    named = [str(name) for name in frame.index.names if name is not None]
    if named:
        notes.append(f"the index {', '.join(named)} holds row names, and is not a feature")
    types = {name: "category" for name in frame.columns if str(name) in categories}
    return frames.to_table(frame.astype(types), in_file=True)


def read(stream: BinaryIO, notes: list[str]) -> Table:
    """Read one Parquet file."""
    parquet = sources.require_module("pyarrow.parquet", "Parquet", "parquet")
    with sources.reading("Parquet"):
        _require_capacity(parquet, [stream])
        frame = _frame(parquet, stream)
        categories = _declared(parquet, stream, "categorical")
    return _table(frame, categories, notes)


def _require_part(relative: Path) -> None:
    """Refuse a file unless it is Parquet and its subfolders are partitions, as train/ and test/ are not one table."""
    strays = [folder for folder in reversed(relative.parents[:-1]) if "=" not in folder.name]
    if strays or relative.suffix.lower() not in _SUFFIXES:
        stray = strays[0] if strays else relative
        raise InputError(f"is a folder, and {stray} is no part of a Parquet table; give one file")


def _parts(folder: Path) -> dict[Path, dict[str, str | None]]:
    """The folder's parts in order, each with the values of its partition keys."""
    datasets = sources.require_module("pyarrow.dataset", "Parquet", "parquet")
    pyarrow = sources.require_module("pyarrow", "Parquet", "parquet")
    root = folder.resolve()
    # With a schema given, pyarrow lists the files without opening any. It skips names that start with _ or a dot.
    listed = [Path(file).relative_to(root) for file in datasets.dataset(root, schema=pyarrow.schema([])).files]
    listed.sort(key=lambda part: [(len(name), name) for name in part.parts])  # so that part-2 precedes part-10
    for part in listed:
        _require_part(part)
    # The keys are read as text, since pyarrow would infer the number 1 from the code 01.
    names = dict.fromkeys(unquote(name.partition("=")[0]) for part in listed for name in part.parent.parts)
    schema = pyarrow.schema([(name, pyarrow.string()) for name in names])
    dataset = datasets.dataset(root, schema=schema, partitioning=datasets.HivePartitioning(schema))
    keys = {Path(part.path): datasets.get_partition_keys(part.partition_expression) for part in dataset.get_fragments()}
    return {
        folder / part: {name: keys[root / part][name] for name in names if name in keys[root / part]} for part in listed
    }


def _require_no_log(folder: Path) -> None:
    """Refuse a Delta Lake or Hudi table, or a partition of one."""
    for log, kind in _LOGS.items():
        if (folder / log).is_dir():
            raise InputError(
                f"is a {kind} table, whose parts may hold removed rows, and is not read; export it as plain Parquet"
            )
    if "=" in folder.name:
        _require_no_log(folder.parent)


def read_folder(folder: Path, notes: list[str]) -> Table:
    """Read a partitioned dataset as one table, with a column for each partition key."""
    _require_no_log(folder.resolve())
    with sources.reading("Parquet"):
        keys = _parts(folder)
    parts = list(keys)
    if not parts:
        raise InputError("is a folder with no Parquet parts; give the name of a data file")
    parquet = sources.require_module("pyarrow.parquet", "Parquet", "parquet")
    import pandas as pd

    with sources.reading("Parquet"):
        _require_capacity(parquet, parts)
        pieces = [_frame(parquet, part) for part in parts]
        for part, piece in zip(parts, pieces, strict=True):
            for name, value in keys[part].items():
                piece[name] = piece.get(name, value)
            if set(piece.columns) != set(pieces[0].columns):
                names = " and ".join(str(other.relative_to(folder)) for other in (parts[0], part))
                raise InputError(f"{names} have different columns, so they are not parts of one table; give one file")
        frame = pd.concat([piece for piece in pieces if len(piece)] or pieces)
        categories = _declared(parquet, parts[0], "categorical")
        # A key becomes numeric unless pandas wrote it as text or as categories, or it has codes such as 01.
        for name in keys[parts[0]].keys() - categories - _declared(parquet, parts[0], "unicode", "object"):
            cells = set(map(str, frame[name].dropna()))
            if all(numbers.parse(cell, ".") is not None and not numbers.has_leading_zero(cell) for cell in cells):
                frame[name] = frame[name].map(lambda cell: numbers.parse(str(cell), ".")).astype(float)
    notes.append(f"the folder's {len(parts)} parts were read as one table, and rows are counted through them")
    return _table(frame, categories, notes)

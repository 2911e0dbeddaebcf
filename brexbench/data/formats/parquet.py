"""Parquet, through pyarrow."""

from typing import BinaryIO

from brexbench.data.formats import sources
from brexbench.data.tables import frames
from brexbench.data.tables.table import Table
from brexbench.errors import InputError, require_memory


def read(stream: BinaryIO, notes: list[str]) -> Table:
    parquet = sources.require_module("pyarrow.parquet", "Parquet", "parquet")
    with sources.reading("Parquet"):
        file = parquet.ParquetFile(stream)
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        # A column of repeats is stored in a few bytes, even before it is compressed.
        stored = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        size = max(stored, 8.0 * rows * columns)
        sources.require_size(size, sources.BINARY_LIMIT)
        require_memory(3 * size, f"a table of {rows} rows and {columns} columns")
        words = [field.name for field in file.schema_arrow if str(field.type).endswith(("string", "binary"))]
        frame = parquet.ParquetFile(stream, read_dictionary=words).read().to_pandas()
    if frame.empty:
        raise InputError("holds no data")
    # Text was read as a dictionary so that a long repeated cell is held once. That does not make it a category.
    frame = frame.astype({name: object for name in frame.columns if name in words})
    if named := [str(name) for name in frame.index.names if name is not None]:
        notes.append(f"the index {', '.join(named)} holds row names, and is not a feature")
    return frames.to_table(frame, in_file=True)

"""Read NumPy's .npy and .npz files. Pickled objects are refused, since loading them can run code."""

import math
import zipfile
from typing import IO, BinaryIO

import numpy as np

from brexbench.core.errors import InputError
from brexbench.io.formats import sources
from brexbench.io.formats.workspace import Variable, Workspace, require_capacity
from brexbench.io.tables import frames
from brexbench.io.tables.table import Table, format_number, parse_cells


def _describe(stream: IO[bytes]) -> tuple[Variable, bool]:
    """The array that the header declares, and whether it is pickled."""
    is_version_1 = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0)(
        stream
    )
    return Variable(shape, max(8, dtype.itemsize) * math.prod(shape)), dtype.hasobject


def _load(stream: IO[bytes], name: str) -> np.ndarray:
    if _describe(stream)[1]:
        raise InputError(f"{name} holds pickled objects, which are never loaded; save it as numbers or text")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def workspace(stream: BinaryIO) -> Workspace:
    """List the arrays of an .npz file."""
    archive = zipfile.ZipFile(stream)
    names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
    variables = {name: _describe(archive.open(f"{name}.npy"))[0] for name in names}
    return Workspace(variables, lambda wanted: {name: _load(archive.open(f"{name}.npy"), name) for name in wanted})


def read_table(stream: BinaryIO, header: bool | None) -> Table:
    """Read an .npy file as a table. A structured array has names, and a matrix has none unless `header` is true."""
    with sources.reading(".npy"):
        require_capacity({"the array": _describe(stream)[0]})
        stream.seek(0)
        array = _load(stream, "the array")
        if array.dtype.names and array.ndim == 1 and array.size:
            import pandas as pd

            return frames.to_table(pd.DataFrame(array), in_file=True)
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"should hold a matrix of real numbers, not {array.dtype} of shape {array.shape}")
    n_header_rows = 1 if header and len(array) > 1 else 0
    values = np.asarray(array[n_header_rows:], np.float64)
    texts = {}
    for column in np.flatnonzero(np.isinf(values).any(axis=0)).tolist():
        values[:, column], texts[column] = parse_cells(list(map(format_number, values[:, column].tolist())), ".")
    headings = [format_number(float(value)) for value in array[0]] if n_header_rows else None
    return Table(headings, values, texts, np.arange(n_header_rows, len(array)) + 1)

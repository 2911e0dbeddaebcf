"""List and load the variables of a MATLAB file. SciPy loads versions up to 7, and h5py loads 7.3, which is HDF5."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from scipy import io, sparse

from brexbench.core.errors import InputError
from brexbench.io.formats import sources
from brexbench.io.formats.workspace import Variable, Workspace

if TYPE_CHECKING:
    import h5py

    from brexbench.core.kernels.jit import AnyMatrix

# These constants are from MathWorks' "MAT-File Format".
_HEADER = 128  # the length of the file's header, in bytes
_COMPRESSED = 15  # the type of a compressed data element
_SPARSE = 5  # the array class of a sparse matrix
_OBJECT = 17  # the array class of an object, such as a string or a table
_PEEK = 4096  # this many bytes at the start of a variable are sure to hold its class, shape and name


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """The content of each data element in turn. `order` is the byte order, "<" or ">"."""
    start = 0
    while True:
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:  # the small format, in which up to four bytes of data are stored inside the tag
            yield data[start + 4 : start + 4 + (kind >> 16)]
            start += 8
        else:
            yield data[start + 8 : start + 8 + size]
            start += 8 + size + -size % 8


def _list_version5(stream: BinaryIO) -> dict[str, Variable]:
    """The shape and size of each variable in a file of version 5 to 7, without loading any.

    SciPy's `whosmat` cannot serve, as it fails on objects, hides that a logical matrix is sparse, and gives no sizes.
    """
    stream.seek(_HEADER - 2)
    order = "<" if stream.read(2) == b"IM" else ">"
    found = {}
    while True:
        tag = stream.read(8)
        if len(tag) < 8:
            break
        kind, size = struct.unpack(f"{order}II", tag)
        end = stream.tell() + size
        head = (
            zlib.decompressobj().decompress(stream.read(_PEEK), _PEEK)
            if kind == _COMPRESSED
            else tag + stream.read(_PEEK)
        )
        (unpacked,) = struct.unpack_from(f"{order}I", head, 4)
        parts = _elements(head[8:], order)
        array_class = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
        if array_class == _OBJECT:
            found[next(parts).decode("latin-1")] = Variable((), 0, readable=False)
        else:
            shape = tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
            dense = 0 if array_class == _SPARSE else 8 * math.prod(shape)  # small whole numbers are stored in a byte
            found[next(parts).decode("latin-1")] = Variable(shape, max(unpacked, dense))
        stream.seek(end)
    return {name: variable for name, variable in found.items() if name}


def _describe_hdf5(item: "h5py.Dataset | h5py.Group") -> Variable:
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), item["jc"].size - 1
        return Variable(shape, sum(8 * part.size for part in item.values()))
    if not hasattr(item, "shape") or "MATLAB_object_decode" in item.attrs:
        return Variable((), 0, readable=False)
    return Variable(item.shape[::-1], max(8, item.dtype.itemsize) * item.size)


def _stored(dataset: "h5py.Dataset") -> np.ndarray:
    """The content of an HDF5 dataset, which must be stored in this file itself."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name[1:]} refers to other files, which are never read")
    return dataset[()]


def _load_hdf5(item: "h5py.Dataset | h5py.Group", nested: bool = False) -> "AnyMatrix":
    """Load one variable. HDF5 holds MATLAB's arrays transposed, its text as UTF-16, and its cells as references."""
    if "MATLAB_sparse" in item.attrs:
        parts = [_stored(item[name]).ravel() if name in item else np.zeros(0, int) for name in ("data", "ir", "jc")]
        return sparse.csc_array((parts[0], *(part.astype(np.int64) for part in parts[1:])), _describe_hdf5(item).shape)
    if item.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    array = np.transpose(_stored(item))
    kind = item.attrs.get("MATLAB_class", b"")
    if kind in (b"char", "char"):
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)])
    if array.dtype.names:
        raise InputError(f"{item.name[1:]}: should be an array of real numbers (it is complex)")
    if array.dtype.hasobject and not nested:
        cells = [item.file[reference] for reference in array.ravel()]
        sources.require_size(sum(_describe_hdf5(cell).size for cell in cells), sources.TEXT_LIMIT)
        return np.fromiter((_load_hdf5(cell, nested=True) for cell in cells), object, len(cells))
    return array


def workspace(stream: BinaryIO) -> Workspace:
    """List the variables of a MATLAB file of any version."""
    version = io.matlab.matfile_version(stream)[0]
    if version == 2:
        h5py = sources.require_module("h5py", "MATLAB's 7.3 format", "matlab")
        file = h5py.File(stream, "r")
        names = [name for name in file if name[0] != "#" and isinstance(file.get(name, getlink=True), h5py.HardLink)]
        variables = {name: _describe_hdf5(file[name]) for name in names}
        return Workspace(variables, lambda wanted: {name: _load_hdf5(file[name]) for name in wanted}, first_index=1)
    if version == 1:
        variables = _list_version5(stream)
    else:
        listed = io.whosmat(stream)
        variables = {
            name: Variable(shape, 0 if kind == "sparse" else 8 * math.prod(shape)) for name, shape, kind in listed
        }
    return Workspace(variables, lambda wanted: io.loadmat(stream, variable_names=wanted, spmatrix=False), first_index=1)

"""NPZ and MATLAB files. Declared sizes are checked before anything is decompressed, and no pickle is loaded."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from brexbench import files
from brexbench.data.dataset import Dataset
from brexbench.errors import InputError, require_memory, suggest
from brexbench.model.problem import Problem

_SETTINGS = ("loss", "lambda0", "lambda2", "lower", "upper", "background", "intercept", "standardize")
_CSC_PARTS = ("A_data", "A_indices", "A_indptr", "A_shape")


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """The readers raise many types of error on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"is not a readable {kind} file ({type(error).__name__}: {error})") from None


def _pick(names: list[str], wanted: tuple[str, ...], role: str) -> str:
    for candidates in ([name for name in wanted if name in names], *(
        [name for name in names if name.lower() == want.lower()] for want in wanted
    )):  # fmt: skip
        if candidates:
            return candidates[0]
    raise InputError(f"has no array {' or '.join(map(repr, wanted))} for the {role}; {suggest(wanted[0], names)}")


def _wanted(shapes: dict[str, tuple[int, ...]], target: str | None) -> dict[str, str]:
    """The file's name for each thing to load, once it is known that they fit in memory."""
    names = list(shapes)
    chosen = {name: name for name in (*_SETTINGS, "feature_names") if name in names}
    if all(part in names for part in _CSC_PARTS):
        chosen |= {part: part for part in _CSC_PARTS}
    else:
        chosen["A"] = _pick(names, ("A", "X"), "matrix")
    chosen["y"] = _pick(names, (target,) if target else ("y",), "response")
    largest = max(chosen.values(), key=lambda name: math.prod(shapes[name]))
    require_memory(16.0 * math.prod(shapes[largest]), f"{largest}, of declared shape {shapes[largest]},")
    return chosen


def _texts(array: Any) -> list[str]:
    """A text array, or a MATLAB cell array of texts."""
    items = [np.ravel(item)[0] if np.size(item) else "" for item in np.ravel(array)]
    return [(item.decode() if isinstance(item, bytes) else str(item)).strip() for item in items]


def _dataset(loaded: dict[str, Any]) -> Dataset:
    if "A" not in loaded:
        shape = tuple(int(size) for size in loaded["A_shape"])
        require_memory(8.0 * 100 * sum(shape), f"A, of declared shape {shape},")
        loaded["A"] = sparse.csc_array(tuple(loaded[part] for part in _CSC_PARTS[:3]), shape=shape)
    A, y = loaded["A"], loaded["y"]
    if sparse.issparse(A):
        A = sparse.csc_array(A)
        A.check_format(full_check=True)  # the compiled solvers trust the indices
    y = y.toarray() if sparse.issparse(y) else y
    y = np.array(_texts(y)) if y.dtype.kind in "OSU" else y.ravel() if y.ndim == 2 and 1 in y.shape else y
    names = _texts(loaded["feature_names"]) if "feature_names" in loaded else None
    if names is not None and A.ndim == 2 and len(names) != A.shape[1]:
        raise InputError(f"feature_names: has {len(names)} names for {A.shape[1]} columns")
    settings = {name: np.squeeze(loaded[name]).tolist() for name in _SETTINGS if name in loaded}
    return Dataset(A, y, names, settings=settings)


def read_npz(path: Path, target: str | None) -> Dataset:
    with _reading("NPZ"), zipfile.ZipFile(path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    old = np.lib.format.read_magic(stream) == (1, 0)
                    read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                    headers[member.removesuffix(".npy")] = read_header(stream)
        loaded = {}
        for role, name in _wanted({name: header[0] for name, header in headers.items()}, target).items():
            shape, _, dtype = headers[name]
            if dtype.hasobject:
                raise InputError(f"{name} holds pickled objects, which are never loaded; save it as numbers or text")
            require_memory(float(dtype.itemsize) * math.prod(shape), name)
            with archive.open(f"{name}.npy") as stream:
                loaded[role] = np.lib.format.read_array(stream, allow_pickle=False)
        return _dataset(loaded)


def read_mat(path: Path, target: str | None) -> Dataset:
    with _reading("MATLAB"):
        if io.matlab.matfile_version(path)[0] == 2:
            raise InputError("is in MATLAB's 7.3 format, which is not read; save it with the option '-v7'")
        shapes = {name: (100 * sum(shape),) if kind == "sparse" else shape for name, shape, kind in io.whosmat(path)}
        chosen = _wanted(shapes, target)
        content = io.loadmat(path, variable_names=list(chosen.values()), spmatrix=False)
        return _dataset({role: content[name] for role, name in chosen.items()})


def write(path: Path, problem: Problem, data: Dataset) -> None:
    """Export a problem, in a form that the readers above take back whole."""
    suffix = path.suffix.lower()
    content = {name: getattr(problem, name) for name in ("A", "y", *_SETTINGS)}
    content |= {"x_true": data.planted, "feature_names": data.names}
    if suffix == ".npz" and sparse.issparse(A := problem.A):
        content |= {"A": None, **dict(zip(_CSC_PARTS, (A.data, A.indices, A.indptr, A.shape), strict=True))}
    content = {name: value for name, value in content.items() if value is not None}
    with files.replacing(path) as stream:
        if suffix == ".npz":
            np.savez(stream, **content)
        else:
            io.savemat(stream, content, oned_as="column")

"""Read a matrix, a response and settings from an NPZ or MATLAB file, and export a problem to such a file.

An array's role is what it is used as, such as the matrix, the response or the weights.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from brexbench.core import files
from brexbench.core.errors import InputError, require_memory, suggest
from brexbench.io.dataset import Dataset, Offset
from brexbench.io.formats.workspace import Workspace, require_capacity
from brexbench.io.tables.encoding import Column
from brexbench.io.tables.roles import Roles

if TYPE_CHECKING:
    from brexbench.core.kernels.jit import AnyMatrix
    from brexbench.core.problem import Problem

_SETTINGS = ("loss", "lambda0", "lambda2", "lower", "upper", "background", "intercept", "standardize")
# People's own files use these names for other things, so they are read only from a file that `write` exported,
# which it marks with an extra array.
_EXPORT_ONLY_SETTINGS = ("max_nonzeros", "keep", "weights", "offset")
_EXPORT_MARKER = "brexbench_instance"
_CSC_PARTS = ("A_data", "A_indices", "A_indptr", "A_shape")
_OBJECT = "is a MATLAB object, such as a string or a table, which only MATLAB can read"


def find(names: list[str], wanted: tuple[str, ...]) -> str | None:
    """The first of `wanted` that is among the names, preferring the same letter case."""
    exact = [name for name in wanted if name in names]
    return next(iter(exact or [name for want in wanted for name in names if name.lower() == want.lower()]), None)


def _require_array(names: list[str], wanted: tuple[str, ...], role: str) -> str:
    name = find(names, wanted)
    if name is None:
        raise InputError(f"has no array {' or '.join(map(repr, wanted))} for the {role}; {suggest(wanted[0], names)}")
    return name


def _choose_arrays(workspace: Workspace, roles: Roles, notes: list[str]) -> dict[str, str]:
    """Decide which arrays to load, as a map from each role to the array's name in the file.

    Without a target, the rows are for a prediction, so neither a response nor a setting is loaded.
    """
    names = list(workspace.variables)
    if all(part in names for part in _CSC_PARTS):
        chosen = {part: part for part in _CSC_PARTS}
    else:
        chosen = {"A": _require_array(names, ("A", "X"), "matrix")}
    optional = ["feature_names"]
    offset_name = roles.offset or roles.exposure
    if offset_name is not None:
        chosen["offset"] = _require_array(names, (offset_name,), "offset" if roles.offset else "exposure")
    if roles.target is not None:
        chosen["y"] = _require_array(names, (roles.target,), "response")
        optional += ["x_true", *_SETTINGS, *(_EXPORT_ONLY_SETTINGS if _EXPORT_MARKER in names else ())]
        if roles.weights is not None:
            chosen["row weights"] = _require_array(names, (roles.weights,), "weights")
        elif "weights" in names and _EXPORT_MARKER not in names:
            notes.append("the array 'weights' is not used; to weight the rows by it, add --weights weights")
    for name in chosen.values():
        if not workspace.variables[name].readable:
            raise InputError(f"{name} {_OBJECT}; save it through table2array, double or cellstr")
    for name in optional:
        if name not in names or name in chosen or name in chosen.values():
            continue
        if workspace.variables[name].readable:
            chosen[name] = name
        elif name == "loss":
            raise InputError(f"loss {_OBJECT}; save it as char(loss), or leave it out")
        else:
            notes.append(f"{name} {_OBJECT}, and is not used; save text through cellstr")
    return chosen


def _texts(array: np.ndarray) -> list[str]:
    """The strings in a text array, or in a MATLAB cell array of texts."""
    items = [np.ravel(item)[0] if np.size(item) else "" for item in np.ravel(array)]
    return [(item.decode() if isinstance(item, bytes) else str(item)).strip() for item in items]


def _vector(array: "AnyMatrix") -> "AnyMatrix":
    """A single row or column, dense or sparse, as a one-dimensional array. Other shapes are left as they are."""
    array = array.toarray() if sparse.issparse(array) and 1 in array.shape else array
    if array.dtype.kind in "OSU":
        return np.array(_texts(array))
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _matrix(loaded: dict[str, "AnyMatrix"]) -> "AnyMatrix":
    """The design matrix, from the array A or from the four arrays of its compressed sparse column (CSC) form."""
    A = loaded.get("A")
    shape = tuple(int(size) for size in loaded["A_shape"]) if A is None else A.shape
    if A is None or sparse.issparse(A):
        require_memory(8.0 * 100 * sum(shape), f"A, of declared shape {shape},")
        A = sparse.csc_array(tuple(loaded[part] for part in _CSC_PARTS[:3]) if A is None else A, shape=shape)
        A.check_format(full_check=True)  # the compiled solvers trust the indices
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"A: should be a matrix with at least one row and one column, not of shape {A.shape}")
    return A


def _true_coefficients(array: "AnyMatrix", columns: int, notes: list[str]) -> np.ndarray | None:
    """The array x_true, or None with a note if it cannot be the true coefficients."""
    truth = _vector(array)
    if truth.shape == (columns,) and truth.dtype.kind in "biuf" and np.isfinite(truth).all():
        return truth.astype(float)
    notes.append(f"x_true is not used, as it does not hold a finite number for each of the {columns} columns")
    return None


def read(workspace: Workspace, roles: Roles, notes: list[str]) -> Dataset:
    """Load the data and the settings. Here the target, weights, offset and exposure of `roles` are names of arrays."""
    chosen = _choose_arrays(workspace, roles, notes)
    require_capacity({name: workspace.variables[name] for name in chosen.values()})
    content = workspace.load(list(dict.fromkeys(chosen.values())))
    loaded = {role: content[name] for role, name in chosen.items()}
    A = _matrix(loaded)
    names = _texts(loaded["feature_names"]) if "feature_names" in loaded else None
    if names is not None and len(names) != A.shape[1]:
        raise InputError(f"feature_names: has {len(names)} names for {A.shape[1]} columns")
    settings = {name: np.squeeze(loaded[name]).tolist() for name in (*_SETTINGS, "max_nonzeros") if name in loaded}
    if "keep" in loaded:
        settings["keep"] = np.flatnonzero(loaded["keep"]).tolist()
    if "weights" in loaded:
        settings["weights"] = _vector(loaded["weights"])
    vectors = {role: _vector(loaded[role]) for role in ("y", "row weights", "offset") if role in loaded}
    offset = vectors.get("offset")
    if offset is not None and (offset.shape != A.shape[:1] or offset.dtype.kind not in "biuf"):
        raise InputError(f"{chosen['offset']}: should hold a number for each of the {A.shape[0]} rows")
    return Dataset(
        A=A,
        y=vectors.get("y"),
        names=names,
        planted=_true_coefficients(loaded["x_true"], A.shape[1], notes) if "x_true" in loaded else None,
        first_index=workspace.first_index,
        settings=settings,
        weights=vectors.get("row weights"),
        target=chosen.get("y", "y"),
        offset=None if offset is None else offset.astype(float),
        offset_source=None if offset is None else Offset(Column(chosen["offset"]), roles.exposure is not None),
    )


def write(path: Path, problem: "Problem", data: Dataset) -> None:
    """Export a problem to an NPZ or MATLAB file, from which `read` restores it with all of its settings."""
    from scipy import io

    from brexbench.core.operators import as_matrix

    suffix = path.suffix.lower()
    content = {name: getattr(problem, name) for name in ("A", "y", *_SETTINGS)}
    # The columns that are forced into every model are stored as a mask, since NumPy counts from 0 and MATLAB from 1.
    keep = np.isin(np.arange(problem.A.shape[1]), problem.keep) if len(problem.keep) else None
    export_only = {
        "max_nonzeros": problem.max_nonzeros,
        "keep": keep,
        "weights": problem.weights,
        "offset": problem.offset,
    }
    if any(value is not None for value in export_only.values()):
        content |= {**export_only, _EXPORT_MARKER: 1}
    content |= {"x_true": data.planted, "feature_names": data.names}
    A = content["A"] = as_matrix(problem.A)
    if suffix == ".npz" and sparse.issparse(A):
        content |= {"A": None, **dict(zip(_CSC_PARTS, (A.data, A.indices, A.indptr, A.shape), strict=True))}
    content = {name: value for name, value in content.items() if value is not None}
    with files.replacing(path) as stream:
        if suffix == ".npz":
            np.savez(stream, **content)
        else:
            io.savemat(stream, content, oned_as="column")

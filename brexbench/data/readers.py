"""Read a user's data file, by its extension. docs/data.md states the formats and their limits."""

from pathlib import Path

from brexbench import files
from brexbench.data import arrays, layout, libsvm
from brexbench.data.dataset import Dataset
from brexbench.errors import InputError

TEXT_LIMIT, BINARY_LIMIT = 500e6, 8e9
_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat")
_LIBSVM = (".libsvm", ".svm", ".svmlight")


def read(path: Path, target: str | None = None, loss: str | None = None, encoding: str | None = None) -> Dataset:
    """`target` names the response: a table's column, or an array other than y. Only `logistic` allows text labels."""
    suffix = path.suffix.lower()
    binary = suffix in (".npz", ".mat")
    files.require_file(path, BINARY_LIMIT if binary else TEXT_LIMIT)
    try:
        if binary:
            return arrays.read_npz(path, target) if suffix == ".npz" else arrays.read_mat(path, target)
        if suffix in (".pkl", ".pickle", ".joblib", ".npy", ".xls", ".xlsx", ".ods", ".gz", ".bz2", ".zip", ".parquet"):
            raise InputError(f"{suffix} files are not read; save the data as CSV, TSV, NPZ, .mat or LIBSVM")
        text, assumed = files.read_text(path, encoding)
        if suffix in _LIBSVM or (suffix not in _TABLES[:3] and libsvm.recognises(text)):
            if target is not None:
                raise InputError("a LIBSVM file has its response first on each line, so it takes no target")
            return libsvm.read(text)
        notes = ["the file is not UTF-8, and was read as Windows-1252; give the encoding if names look wrong"]
        return layout.read(text, target, loss == "logistic", notes if assumed else [])
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None

"""Proof files that tests make by hand or alter. Every block gets a valid CRC."""

import json
import zlib

import numpy as np

from brexbench.checker import blocks

SPLIT, BOUND, FULL, CLOSE = range(4)


def load(path):
    """A list of (fields, arrays) that may be changed."""
    with open(path, "rb") as file:
        return [
            (
                {name: value for name, value in block.fields.items() if name != "arrays"},
                {name: array.copy() for name, array in block.arrays.items()},
            )
            for block in blocks.read(file)
        ]


def framed(text, data=b""):
    body = len(text).to_bytes(4, "little") + text + data
    return body + zlib.crc32(body).to_bytes(4, "little")


def encoded(fields, arrays):
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    arrays = {name: array.astype("u8") if array.dtype == np.int64 else array for name, array in arrays.items()}
    listed = [[name, array.dtype.str[1:], array.size] for name, array in arrays.items()]
    data = b"".join(array.tobytes() for array in arrays.values())
    return framed(json.dumps({"arrays": listed} | fields).encode(), data)


def save(path, contents):
    path.unlink(missing_ok=True)  # some file systems wait for the disk when a file is overwritten
    path.write_bytes(blocks.FIRST_LINE + b"".join(encoded(*block) for block in contents))
    return path


def problem(A, y, lower=-np.inf, upper=np.inf, keep=(), weights=1.0, offset=0.0, **changes):
    rows, columns = np.shape(A)
    fields = {
        "kind": "problem",
        "loss": "ls",
        "rows": rows,
        "columns": columns,
        "lambda2": 0.0,
        "background": 0.0,
        "intercept": False,
        "standardize": False,
        "goal": "j0",
        "most": columns,
        "lambda0": 1.0,
        "weights_are": "counts",
        "names": None,
    } | changes
    return fields, {
        "y": np.asarray(y, float),
        "weights": np.full(rows, weights, float),
        "offset": np.full(rows, offset, float),
        "lower": np.full(columns, lower, float),
        "upper": np.full(columns, upper, float),
        "keep": np.array(keep, "u4"),
        "units": np.ones(columns + fields["intercept"]),
        "values": np.ravel(A, order="F").astype(float),
    }


def step(kind, node, other=0, items=(), required=(), x=None, u=None):
    point = next((point for point in (x, u) if point is not None), ())
    return {
        "kind": [kind],
        "node": [node],
        "other": [other],
        "form": [0 if u is None else 2],
        "exponent": [0],
        "items_count": [len(items)],
        "required_count": [len(required)],
        "point_count": [len(point)],
        "items": items,
        "required": required,
        "columns": range(0 if x is None else len(x)),
        "fine": point,
    }


def steps(*listed):
    types = dict.fromkeys(listed[0], "u4") | {"fine": "f8", "exponent": "i2"}
    return {"kind": "steps"}, {name: np.array([v for s in listed for v in s[name]], types[name]) for name in types}


def relaxation(number, columns, items=(), **floats):
    arrays = {name: np.ravel(values).astype(float) for name, values in floats.items()}
    indices = {"columns": np.array(columns, "u4"), "items": np.array(items, "u4")}
    return {"kind": "relaxation", "number": number}, indices | arrays


def model(x, intercept=0.0):
    return {"kind": "model", "intercept": intercept}, {"x": np.asarray(x, float)}

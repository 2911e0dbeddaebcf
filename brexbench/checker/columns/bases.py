"""A change of basis among columns that every model of a node has. It makes dependent columns independent, or zero.

Column j is replaced by a multiple of what some others leave of it. A model that has all of these columns makes the same
predictions from the same columns afterwards, though with other coefficients. So those get no box, no ridge and no sign.
Rows may be left out too, as no loss is below 0. That makes a column 0 which only separates those rows.
"""

import json
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import exact
from ..blocks import Array, Block, require
from ..design import Design

_CACHED_ENTRIES = 2**24  # about 130 MB of changed matrices
_LARGEST = 10**70  # an entry may be, as in the problem itself


class Basis(NamedTuple):
    design: Design
    mixed: Array  # the columns that took part


def name(block: Block) -> str:
    """What identifies a relaxation's basis. The problem's own is `[]`."""
    return json.dumps(exact.listed(block, "replaced") if "replaced" in block.fields else [])


class Bases:
    """By name. Many relaxations share one, so the latest are kept."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self.named = lru_cache(max(_CACHED_ENTRIES // (design.A.size + design.n_rows), 2))(self._build)

    def _build(self, name: str) -> Basis:
        problem = self._design.problem
        columns = exact.Columns(problem)
        replaced: set[int] = set()
        rows = np.ones(self._design.n_rows, bool)
        mixed: set[int] = set()
        for stated in json.loads(name):
            require(
                isinstance(stated, list) and len(stated) == 5 and type(stated[4]) is bool, "a replacement is malformed"
            )
            j, others, factors = columns.parsed(stated[:3])
            scale = exact.fraction(stated[3])
            require(scale != 0 and j < problem.n_columns, "a replacement loses a column or the intercept")
            columns.known[j] = columns.sum([j, *others], [scale, *(-scale * factor for factor in factors)])
            if stated[4]:
                rows &= columns.known[j][0] == 0
            replaced.add(j)
            mixed.update([j, *others])
        freed = np.array(sorted(mixed), np.int64)
        if not replaced:
            return Basis(self._design, freed)
        require(rows.all() or (rows.any() and problem.loss != "ls"), "a replacement may not leave out these rows")
        design = self._design.on_rows(rows)
        return Basis(
            design.with_columns({j: _rounded(columns[j], rows, design.weights) for j in replaced}, freed), freed
        )


def _rounded(exact_column: exact.Column, rows: Array, weights: Array) -> Array:
    """Each entry is rounded once, which moves the column less than the margins allow centring to."""
    numerators, denominator = exact_column[0][rows], exact_column[1]
    largest = np.abs(numerators).max()
    require(largest <= _LARGEST * denominator, "a replacement has an entry above 1e70")
    column = (numerators / denominator).astype(float)
    require(not largest or weights @ column**2 >= 1e-141, "a replacement is not 0, yet has no entry of 1e-70 or more")
    return column

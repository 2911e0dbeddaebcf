"""Exact changes of basis in the proof checker, which make linearly dependent columns independent or zero.

A change replaces column j by a multiple of its residual after subtracting a combination of other columns. We call the
columns that take part mixed. A model that contains all the mixed columns can make the same predictions in the new
basis, but with other coefficients, so those columns lose their box, their ridge and their signs.

Rows may also be left out, since no row's loss is negative. A column that only separates those rows then becomes 0.
"""

import json
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import exact
from ..blocks import Array, Block, require
from ..design import Design

_CACHED_ENTRIES = 2**24  # about 130 MB of changed matrices
_LARGEST = 10**70  # the limit on an entry, as in the problem itself


class Basis(NamedTuple):
    design: Design
    mixed: Array  # the columns that took part in the change


def key_of(block: Block) -> str:
    """Return a string that identifies a relaxation's basis. The problem's own basis is `[]`."""
    return json.dumps(exact.listed(block, "replaced") if "replaced" in block.fields else [])


class Bases:
    """Builds bases from their keys. Many relaxations share a basis, so the most recent ones are cached."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self.with_key = lru_cache(max(_CACHED_ENTRIES // (design.A.size + design.n_rows), 2))(self._build)

    def _build(self, key: str) -> Basis:
        problem = self._design.problem
        columns = exact.Columns(problem)
        replaced: set[int] = set()
        rows = np.ones(self._design.n_rows, bool)
        mixed: set[int] = set()
        for stated in json.loads(key):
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
    """Round each entry once, which moves the column by less than the margins allow for centring."""
    numerators, denominator = exact_column[0][rows], exact_column[1]
    largest = np.abs(numerators).max()
    require(largest <= _LARGEST * denominator, "a replacement has an entry above 1e70")
    column = (numerators / denominator).astype(float)
    require(not largest or weights @ column**2 >= 1e-141, "a replacement is not 0, yet has no entry of 1e-70 or more")
    return column

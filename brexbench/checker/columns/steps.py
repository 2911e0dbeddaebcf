"""The proof checker's decoding of a `steps` block, whose flat arrays hold many steps and their dual points.

A *step* is one record of a branch-and-bound search, which splits, bounds or closes a node. A *signed variable* is a
column with a sign, numbered 2j for x_j > 0 and 2j + 1 for x_j < 0, and the file calls it an "item". A *branching set*
is a set of those of which each model of a node has at least one. A dual point u has an entry for each row. For least
squares it may be stored as the coefficients x whose residual it is.

*Kept* columns are those that the user forces into every model.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..blocks import Array, Block, require
from ..design import Design, DualPoint
from .relaxation import Relaxations

# The kinds of step, as the file numbers them.
SPLIT = 0  # branch on a set of signed variables
BOUND = 1  # bound the node by a dual point, and fix variables by their reduced costs
FULL = 2  # keep only the models that have one variable from each branching set and no other
CLOSE = 3  # prune the node
# The forms in which a dual point is stored.
_X_FINE = 0  # as coefficients x, in double precision
_X_SINGLE = 1  # as coefficients x, in single precision
_U_FINE = 2  # as u itself, in double precision
_U_SHORT = 3  # as u itself, in integers that share one exponent


class Step(NamedTuple):
    kind: int
    node: int  # its ID
    other: int  # for SPLIT, the ID of the first child; for BOUND, that of the relaxation
    variables: Array  # for SPLIT, the branching set; for BOUND, the signed variables that are fixed to 0
    required: Array  # for BOUND, the signed variables that are fixed to be nonzero


def steps(block: Block, design: Design) -> Iterator[Step]:
    kinds = block.integers("kind", 4)
    lists = []
    for name in ("items", "required"):
        variables = block.integers(name, design.limits.size)
        require(not np.isin(variables // 2, design.kept).any(), "a step has a signed variable of a kept column")
        lists.append(_pieces(variables, block.integers(f"{name}_count", 2**32, kinds.size)))
    nodes = block.integers("node", 2**63, kinds.size)
    others = block.integers("other", 2**63, kinds.size)
    return map(Step, kinds.tolist(), nodes.tolist(), others.tolist(), *lists)


def points(block: Block, design: Design, units: Array, relaxations: Relaxations) -> Iterator[DualPoint]:
    """Yield the dual points of the block's BOUND steps in order, each evaluated in its relaxation's basis.

    They are evaluated in batches, so that the work is done by matrix products.
    """
    bounds = block.integers("kind", 4) == BOUND
    counts = block.integers("point_count", 2**32, bounds.size)
    require(not counts[~bounds].any(), "a step that is no bound has a point")
    counts = counts[bounds]
    forms = block.integers("form", 4, bounds.size)[bounds]
    exponents = block.floats("exponent", bounds.size)[bounds]
    numbers = block.integers("other", 2**63, bounds.size)[bounds]
    is_x = forms <= _X_SINGLE
    high = block.floats("high")
    short = _pieces(65536 * high + block.floats("low", high.size), counts[forms == _U_SHORT])
    fine = _pieces(block.floats("fine"), counts[(forms == _X_FINE) | (forms == _U_FINE)])
    single = _pieces(block.floats("single"), counts[forms == _X_SINGLE])
    columns = _pieces(block.integers("columns", design.n_columns), counts[is_x])

    def vector(form: int, exponent: float) -> Array:
        if form > _X_SINGLE:
            return next(fine) if form == _U_FINE else next(short) * 2.0**exponent
        x = np.zeros(design.n_columns)
        at = next(columns)
        x[at] = units[at] * next(fine if form == _X_FINE else single)
        return x

    for start in range(0, forms.size, design.batch):
        batch = slice(start, start + design.batch)
        kinds = list(zip(map(relaxations.basis, numbers[batch].tolist()), is_x[batch].tolist(), strict=True))
        vectors = defaultdict(list)
        for kind, form, exponent in zip(kinds, forms[batch].tolist(), exponents[batch], strict=True):
            vectors[kind].append(vector(form, exponent))
        found = {kind: _evaluated(relaxations.design(kind[0]), kind[1], alike) for kind, alike in vectors.items()}
        yield from (next(found[kind]) for kind in kinds)


def _evaluated(design: Design, given_as_x: bool, vectors: list[Array]) -> Iterator[DualPoint]:
    if given_as_x:
        return iter(design.points_from_x(np.array(vectors)))
    require(all(u.size == design.n_rows for u in vectors), "a point u should have an entry for each row that counts")
    return iter(design.points_from_u(np.array(vectors)))


def _pieces(array: Array, counts: Array) -> Iterator[Array]:
    """Split an array into consecutive pieces of these lengths."""
    require(counts.sum() == array.size, "the steps' counts do not add up to the length of an array")
    stops = np.cumsum(counts)
    return (array[start:stop] for start, stop in zip((stops - counts).tolist(), stops.tolist(), strict=True))

"""The arrays of a `steps` block, taken apart into steps and their points."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..blocks import Array, Block, require
from ..design import Design, Point
from .relaxation import Relaxations

SPLIT, BOUND, FULL, CLOSE = range(4)
_X_FINE, _X_SINGLE, _U_FINE, _U_SHORT = range(4)


class Step(NamedTuple):
    kind: int
    node: int
    other: int
    items: Array
    required: Array


def steps(block: Block, design: Design) -> Iterator[Step]:
    kinds = block.wholes("kind", 4)
    lists = []
    for name in ("items", "required"):
        items = block.wholes(name, design.ends.size)
        require(not np.isin(items // 2, design.kept).any(), "a step has an item of a kept column")
        lists.append(_pieces(items, block.wholes(f"{name}_count", 2**32, kinds.size)))
    nodes = block.wholes("node", 2**63, kinds.size)
    others = block.wholes("other", 2**63, kinds.size)
    return map(Step, kinds.tolist(), nodes.tolist(), others.tolist(), *lists)


def points(block: Block, design: Design, units: Array, relaxations: Relaxations) -> Iterator[Point]:
    """The points of the block's bounds, in order. They are worked out in batches, as they are asked for."""
    bounds = block.wholes("kind", 4) == BOUND
    counts = block.wholes("point_count", 2**32, bounds.size)
    require(not counts[~bounds].any(), "a step that is no bound has a point")
    counts = counts[bounds]
    forms = block.wholes("form", 4, bounds.size)[bounds]
    exponents = block.floats("exponent", bounds.size)[bounds]
    numbers = block.wholes("other", 2**63, bounds.size)[bounds]
    is_x = forms <= _X_SINGLE
    require((counts[~is_x] == design.rows).all(), "a point u should have an entry for each row of weight above 0")
    high = block.floats("high")
    short = _pieces(65536 * high + block.floats("low", high.size), counts[forms == _U_SHORT])
    fine = _pieces(block.floats("fine"), counts[(forms == _X_FINE) | (forms == _U_FINE)])
    single = _pieces(block.floats("single"), counts[forms == _X_SINGLE])
    columns = _pieces(block.wholes("columns", design.columns), counts[is_x])

    for start in range(0, forms.size, design.batch):
        batch = slice(start, start + design.batch)
        x = np.zeros((np.count_nonzero(is_x[batch]), design.columns))
        u = np.zeros((np.count_nonzero(~is_x[batch]), design.rows))
        rows_of_x = iter(x)
        rows_of_u = iter(u)
        for form, exponent in zip(forms[batch].tolist(), exponents[batch], strict=True):
            if form <= _X_SINGLE:
                at = next(columns)
                next(rows_of_x)[at] = units[at] * next(fine if form == _X_FINE else single)
            else:
                next(rows_of_u)[:] = next(fine) if form == _U_FINE else next(short) * 2.0**exponent
        bases = np.array([relaxations.basis(number) for number in numbers[batch].tolist()], object)
        from_x = _by_basis(Design.points_from_x, x, bases[is_x[batch]], relaxations)
        from_u = _by_basis(Design.points_from_u, u, bases[~is_x[batch]], relaxations)
        yield from (next(from_x if given_as_x else from_u) for given_as_x in is_x[batch].tolist())


def _by_basis(
    evaluate: Callable[[Design, Array], list[Point]], rows: Array, bases: Array, relaxations: Relaxations
) -> Iterator[Point]:
    """The point of each row, in the basis of its own relaxation."""
    found = {basis: iter(evaluate(relaxations.design(basis), rows[bases == basis])) for basis in set(bases)}
    return (next(found[basis]) for basis in bases)


def _pieces(array: Array, counts: Array) -> Iterator[Array]:
    require(counts.sum() == array.size, "the steps' counts do not add up to the length of an array")
    stops = np.cumsum(counts)
    return (array[start:stop] for start, stop in zip((stops - counts).tolist(), stops.tolist(), strict=True))

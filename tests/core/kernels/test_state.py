from enum import IntEnum
from typing import NamedTuple

import numba
import numpy as np
import pytest

from brexbench.core.kernels.state import State


class Colour(IntEnum):
    RED = 0
    BLUE = 1


class Pair(NamedTuple):
    values: np.ndarray
    scale: float
    on: bool


class Inner(State):
    table: np.ndarray
    count: int = 2**40


class Outer(State):
    pair: Pair
    inner: Inner
    total: float = 0
    colour: Colour = Colour.RED
    done: bool = False


@numba.njit
def change(outer):
    outer.inner.table[1, 2] += outer.pair.values[1] * outer.pair.scale * outer.pair.on
    outer.total += outer.inner.table.sum()
    outer.inner.count += 1
    outer.colour, outer.done = Colour.BLUE, outer.colour == Colour.RED


def test_python_and_kernels_see_each_others_changes():
    outer = Outer(pair=Pair(np.array([1, 3], np.uint32), 0.5, True), inner=Inner(table=np.ones((2, 3))))
    outer.total = 10
    change(outer)
    assert outer.inner.table.tolist() == [[1, 1, 1], [1, 1, 2.5]]
    assert (outer.total, outer.inner.count, outer.colour, outer.done) == (17.5, 2**40 + 1, Colour.BLUE, True)


def test_mistakes_are_refused():
    with pytest.raises(TypeError, match="tabel"):
        Inner(tabel=np.ones(3))
    with pytest.raises(TypeError, match="contiguous"):
        Inner(table=np.ones(4)[::2])
    with pytest.raises(AttributeError, match="bound again"):
        Inner(table=np.ones(3)).table = np.ones(3)

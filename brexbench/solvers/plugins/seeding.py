"""Make a user's code draw the same numbers each time, wherever it takes them from."""

import random
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any
from unittest import mock

import numpy as np

from brexbench.core.kernels.jit import entry

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def seed_from(*parts: object) -> int:
    """A seed that any library takes, and whose stream has nothing to do with that of an instance."""
    return zlib.crc32(repr(parts).encode()) >> 1


@entry
def seed_compiled_code(seed: int) -> None:
    """numba has a generator of its own."""
    np.random.seed(seed)


def _held_by(value: Any) -> Iterable[Any]:
    """The value, and what it keeps if it is a function, a class or a plain object."""
    if isinstance(value, FunctionType):
        return *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
    return value, *(() if isinstance(value, ModuleType) else getattr(value, "__dict__", {}).values())


def _reseed_kept_generators(modules: Iterable[ModuleType], seed: int) -> None:
    """Those that outlive a call would otherwise depend on which runs the process has had."""
    values = (value for module in modules for value in list(vars(module).values()))
    kept = {id(held): held for value in values for held in _held_by(value) if isinstance(held, _GENERATORS)}
    for place, generator in enumerate(kept.values()):
        if isinstance(generator, np.random.Generator):
            bits = generator.bit_generator
            bits.state = type(bits)(seed_from(seed, place)).state
        else:
            generator.seed(seed_from(seed, place))


@contextmanager
def seeded(seed: int, modules: Iterable[ModuleType]) -> Iterator[None]:
    """Seed the global generators, those that the modules keep, and those that are made in the block with no seed."""
    before = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    seed_compiled_code(seed_from(seed, "numba"))
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)
    _reseed_kept_generators(modules, seed)
    try:
        # NumPy asks this function for the entropy of a generator that has no seed.
        with mock.patch("numpy.random.bit_generator.randbits", random.Random(seed_from(seed)).getrandbits):
            yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])

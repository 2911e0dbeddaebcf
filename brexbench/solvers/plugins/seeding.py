"""Seed a user's code, so that it draws the same random numbers whenever a run is repeated.

Three kinds of generator are seeded: the global ones of Python, NumPy, numba and PyTorch; those that the user's modules
keep between calls, whose state would otherwise depend on the runs that the process has had before; and those that
NumPy creates without a seed.
"""

import os
import random
import sys
import zlib
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from unittest import mock

import numpy as np

from brexbench.core.kernels.jit import entry

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_RANDOM_STATES = (*_GENERATORS, np.random.BitGenerator, np.random.SeedSequence)


def seed_from(*parts: object) -> int:
    """Hash the parts to a seed of 31 bits, which any library takes. Its stream is unrelated to an instance's."""
    return zlib.crc32(repr(parts).encode()) >> 1


@entry
def _seed_numba(numpy_seed: int, python_seed: int) -> None:
    """Seed the two generators that numba keeps for compiled code, which stand in for np.random and random."""
    np.random.seed(numpy_seed)
    random.seed(python_seed)


def _top_level_values(module: ModuleType) -> Iterator[object]:
    """Yield a module's variables, their attributes, and the default arguments of its functions."""
    for value in list(vars(module).values()):
        if isinstance(value, FunctionType):
            yield from value.__defaults__ or ()
            yield from (value.__kwdefaults__ or {}).values()
        elif not isinstance(value, ModuleType):
            yield value
            yield from getattr(value, "__dict__", {}).values()


def _members(value: object, own_modules: Collection[str]) -> Iterable[tuple[object, object]]:
    """Return what a value holds, as pairs of a key and a member. The objects of other libraries are not opened."""
    if isinstance(value, dict):
        # The repr of another kind of key may hold an address, which differs between processes.
        return [(key if type(key) is str else place, member) for place, (key, member) in enumerate(value.items())]
    if isinstance(value, list | tuple | deque):
        return enumerate(value)
    if isinstance(value, np.ndarray):
        return enumerate(value.flat if value.dtype == object else ())
    if isinstance(value, MethodType | BuiltinMethodType):
        return [("self", value.__self__)]
    if isinstance(value, partial):
        return enumerate((value.func, value.args, value.keywords))
    if isinstance(value, FunctionType):
        return enumerate((value.__defaults__, value.__kwdefaults__, value.__closure__, vars(value)))
    if isinstance(value, CellType):
        with suppress(ValueError):  # The variable has not been assigned.
            return [("contents", value.cell_contents)]
    kind = value if isinstance(value, type) else type(value)
    if kind.__module__ in own_modules or isinstance(value, SimpleNamespace):
        return list(getattr(value, "__dict__", {}).items())
    return ()


def _nested_random_states(modules: Collection[ModuleType]) -> Iterator[tuple[tuple[object, ...], object]]:
    """Yield each generator that the modules hold at any depth, with the keys that lead to it."""
    own_modules = {module.__name__ for module in modules}
    waiting: deque[tuple[tuple[object, ...], object]] = deque(
        ((os.path.basename(vars(module).get("__file__") or ""), name), value)
        for module in modules
        for name, value in vars(module).items()
        if not name.startswith("__")
    )
    seen: dict[int, object] = {}  # It holds the values too, so that no id is used twice.
    while waiting:
        keys, value = waiting.popleft()
        if id(value) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, _RANDOM_STATES):
            yield keys, value
        else:
            members = _members(value, own_modules)
            waiting.extend(((*keys, key), member) for key, member in members if type(member) not in (int, float, str))


def _reseed(generator: object, seed: int) -> None:
    """Seed a generator in place, since the user's code holds references to it."""
    if isinstance(generator, np.random.Generator):
        generator = generator.bit_generator
    elif isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
        if state["bit_generator"] != "MT19937":  # Its method `seed` refuses any other.
            fresh = getattr(np.random, state["bit_generator"])(seed).state
            generator.set_state(fresh | {"has_gauss": 0, "gauss": 0.0})
            return
    if isinstance(generator, np.random.RandomState | random.Random):
        generator.seed(seed)
    else:
        # To set the state would leave the SeedSequence from which `spawn` draws, and its count of children.
        generator.__init__(seed)  # type: ignore[misc]


def _reseed_kept_generators(modules: Collection[ModuleType], seed: int) -> None:
    """Give each generator that the modules keep a stream of its own."""
    values = (value for module in modules for value in _top_level_values(module))
    top_level = {id(value): value for value in values if isinstance(value, _GENERATORS)}
    # A nested generator is seeded by the keys that lead to it, so that its stream does not depend on what else the
    # solver has stored. The global generators can be reached too, as through `from random import random`.
    global_generators = {id(draw.__self__) for draw in (random.random, np.random.random)}  # type: ignore[attr-defined]
    for keys, generator in list(_nested_random_states(modules)):
        if id(generator) not in top_level and id(generator) not in global_generators:
            _reseed(generator, seed_from(seed, keys))
    # Those at the top level are seeded by their order. Users' generators of instances depend on this rule.
    for place, generator in enumerate(top_level.values()):
        _reseed(generator, seed_from(seed, place))


@contextmanager
def seeded(seed: int, modules: Collection[ModuleType]) -> Iterator[None]:
    """Seed the global generators, those that the modules keep, and those that NumPy makes in the block with no seed.

    The global generators of Python and NumPy get their earlier states back when the block ends.
    """
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    _seed_numba(seed_from(seed, "numba"), seed_from(seed, "numba's random"))
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)
    _reseed_kept_generators(modules, seed)
    try:
        # NumPy asks this function for the entropy of a generator that has no seed.
        with mock.patch("numpy.random.bit_generator.randbits", random.Random(seed_from(seed)).getrandbits):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)

"""Import a user's code, keep track of what it imports, and read from its signature how to call it.

A file is imported as a script would be. That changes sys.path and sys.modules, so a benchmark gives each file a process
of its own.
"""

import inspect
import os
import sys
import sysconfig
import tempfile
import traceback
import zlib
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import EntryPoint
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from brexbench.core.errors import suggest
from brexbench.solvers.plugins import sources
from brexbench.solvers.plugins.finding import GROUP, Plugin

# A solver that has a parameter of one of these names gets a function to report its progress to.
_REPORTER_PARAMETERS = ("report", "callback")
# A stored traceback keeps this many characters from its end, where the cause is.
_TRACEBACK_LENGTH = 8000


def _top_level_modules() -> set[str]:
    specs = (getattr(module, "__spec__", None) for module in list(sys.modules.values()))
    return {spec.name.partition(".")[0] for spec in specs if spec is not None}


@cache
def _executed_files() -> set[str]:
    """A set that gains the name of each file of code that this process runs from now on."""
    names: set[str] = set()

    def note(event: str, arguments: tuple[object, ...]) -> None:
        if event == "exec":
            names.add(getattr(arguments[0], "co_filename", ""))

    sys.addaudithook(note)
    return names


class Imports:
    """The modules and packages that a solver has imported, apart from those whose source is in its `Plugin`.

    Their hashes are stored with a run, so that the run becomes stale when one of them changes.
    """

    def __init__(self, plugin: Plugin) -> None:
        self._folder = plugin.folder or os.curdir
        self._search = list(sys.path)
        self._seen = _top_level_modules() | {"brexbench"} | _sibling_modules(plugin)
        self._digests: dict[str, str] = {}
        folder = _source_folder(plugin.folder, plugin.sources)
        self._own_files = {str(folder / name) for name, _ in plugin.sources}
        self._seen_files = set(_executed_files())

    def update(self) -> dict[str, str]:
        """Hash the modules that were imported since the last call, and return the hashes of all so far.

        A key is the module's name, or its relative path if the solver found it by changing sys.path.
        """
        for name in _top_level_modules() - self._seen:
            self._seen.add(name)
            places = sources.roots(getattr(sys.modules.get(name), "__spec__", None))
            if places != sources.roots(sources.locate(name, self._search)):
                self._digests |= {f"./{os.path.relpath(at, self._folder)}": sources.digest([at]) for at in places}
            elif places and name not in sys.stdlib_module_names:
                self._digests[name] = sources.digest(places)
        self._add_files_loaded_by_path()
        return dict(self._digests)

    def _add_files_loaded_by_path(self) -> None:
        """Code that is loaded with importlib.util or runpy need not be in sys.modules."""
        if new := _executed_files() - self._seen_files:
            self._seen_files |= new
            specs = (getattr(module, "__spec__", None) for module in list(sys.modules.values()))
            for file in new - {getattr(spec, "origin", None) for spec in specs} - self._own_files:
                if os.path.isfile(file) and not Path(file).is_relative_to(sysconfig.get_path("purelib")):
                    self._digests[f"./{os.path.relpath(file, self._folder)}"] = sources.digest([Path(file)])


def current_digests(folder: str, names: Iterable[str]) -> dict[str, str]:
    """Return the hashes that `Imports` would record for these keys on this machine now."""
    return {
        name: sources.digest([Path(folder, name)] if "/" in name else sources.roots(sources.locate(name, sys.path)))
        for name in names
    }


def _sibling_modules(plugin: Plugin) -> set[str]:
    """Return the names of the modules and packages beside the plugin's file that it imports."""
    return {Path(name).parts[0].partition(".")[0] for name, _ in plugin.sources[1:]}


@cache
def _source_folder(folder: str, contents: tuple[tuple[str, bytes], ...]) -> Path:
    """Return the solver's own folder if its files still have these contents, or else write them to a temporary one."""
    if all(Path(folder, name).is_file() and Path(folder, name).read_bytes() == source for name, source in contents):
        return Path(folder)
    copy = Path(tempfile.mkdtemp(dir=os.environ.get("BREXBENCH_SCRATCH")))  # It is removed when the worker ends.
    for name, source in contents:
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        (copy / name).write_bytes(source)
    return copy


def _module_name(plugin: Plugin) -> str:
    """A file's module keeps its name through edits, since numba's cache on disk refers to it by that name."""
    if not plugin.sources:
        return plugin.module.partition(".")[0]
    return f"brexbench_plugin_{zlib.crc32(os.fsencode(plugin.sources[0][0])):08x}"


def _loaded(packages: set[str]) -> list[str]:
    return sorted(name for name in sys.modules if name.partition(".")[0] in packages)


def own_modules(plugin: Plugin) -> list[ModuleType]:
    """Return the modules of a loaded plugin: its file and the code beside it, or its package."""
    load(plugin)
    return [sys.modules[name] for name in _loaded({_module_name(plugin), *_sibling_modules(plugin)})]


def load(plugin: Plugin) -> Callable[..., Any]:
    """Import a plugin, and return its function."""
    sys.dont_write_bytecode = True  # Python trusts a .pyc file by time and size, and so can miss a quick edit.
    if not plugin.sources:
        return EntryPoint(plugin.module, f"{plugin.module}:{plugin.function}", GROUP).load()
    module = sys.modules[_module_name(plugin)] = _executed(plugin)
    return getattr(module, plugin.function)


@cache
def _executed(plugin: Plugin) -> ModuleType:
    """Run a plugin's file. Each function of a file gets a module of its own, so that they share no state."""
    folder = _source_folder(plugin.folder, plugin.sources)
    name, source = plugin.sources[0]
    if sys.path[0] != str(folder):
        sys.path.insert(0, str(folder))
    # Its own modules take precedence over any others with the same names, and they may have been edited.
    for loaded in _loaded(_sibling_modules(plugin)):
        del sys.modules[loaded]
    module = ModuleType(_module_name(plugin))
    module.__file__ = str(folder / name)
    sys.modules[module.__name__] = module
    exec(compile(source, module.__file__, "exec"), vars(module))
    return module


def _parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Return the function's parameters, or the wrapped function's if it only passes its options on."""
    outer = list(inspect.signature(function, follow_wrapped=False).parameters.values())
    named = [one for one in outer if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    passes_on = len(named) <= 2 and any(one.kind is one.VAR_KEYWORD for one in outer)
    return list(inspect.signature(function).parameters.values()) if passes_on else outer


def _option_parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Return the parameters that follow the problem and the time limit."""
    try:
        return _parameters(function)[2:]
    except (TypeError, ValueError):  # A compiled function may have no signature.
        return []


def seed_option(function: Callable[..., object], options: dict[str, object], seed: int, repeat: int) -> dict[str, Any]:
    """Return the arguments to pass for the function's parameters `seed` and `rng`, if it has them.

    Without a value from the user, they get the run's seed. A `seed` that the user chose has `repeat` added to it.
    """
    defaults = {one.name: None if one.default is one.empty else one.default for one in _option_parameters(function)}
    chosen = defaults | options
    added: dict[str, Any] = {}
    if "seed" in chosen and (chosen["seed"] is None or type(chosen["seed"]) is int):
        added["seed"] = seed if chosen["seed"] is None else chosen["seed"] + repeat
    if "rng" in defaults and chosen["rng"] is None:
        added["rng"] = np.random.default_rng(seed)
    return added


def reporter_names(function: Callable[..., object], options: dict[str, object]) -> list[str]:
    """Return the parameters that ask for a progress reporter. One that has a value is used for something else."""
    parameters = _option_parameters(function)
    wanted = (one for one in parameters if one.default is None or one.default is one.empty)
    return [one.name for one in wanted if one.name in _REPORTER_PARAMETERS and one.name not in options]


def mismatch(plugin: Plugin, options: dict[str, object]) -> str:
    """Load a plugin and return its `call_mismatch`. A failing import is ignored here, since its runs report it."""
    try:
        function = load(plugin)
    except BaseException:
        return ""
    return call_mismatch(function, options)


def call_mismatch(function: Callable[..., object], options: dict[str, object]) -> str:
    """Return the reason why the solver cannot be called with these options, or "" if it can."""
    try:
        parameters = _parameters(function)
    except (TypeError, ValueError):
        return ""
    if not any(one.kind is one.VAR_KEYWORD for one in parameters):
        known = [one.name for one in parameters[2:]]
        for name in options:
            if name not in known:
                return f"unknown option {name!r}; {suggest(name, known)}"
    added = dict.fromkeys(reporter_names(function, options)) | seed_option(function, options, 0, 0)
    try:
        inspect.signature(function, follow_wrapped=False).bind(None, None, **options | added)
    except TypeError as error:
        return f"cannot be called as a function of (problem, time_limit, **options): {error}"
    return ""


def own_traceback(error: BaseException) -> str:
    """Format a traceback from the user's first frame on, with each file's path relative to sys.path."""
    frames = error.__traceback__
    ours = str(Path(__file__).parents[2]) + os.sep
    while frames is not None and frames.tb_frame.f_code.co_filename.startswith(ours):
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames))
    for folder in sorted(filter(None, sys.path), key=len, reverse=True):
        text = text.replace(f'File "{os.path.join(folder, "")}', 'File "')
    return text[-_TRACEBACK_LENGTH:]

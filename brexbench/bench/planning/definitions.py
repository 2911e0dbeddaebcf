"""A user's Loss, Generator or Penalty, which a config names as FILE.py:NAME. Its source travels with each task."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from brexbench.bench.planning import user_recipes
from brexbench.bench.planning.config import InstanceSettings
from brexbench.core import losses
from brexbench.core.errors import InputError
from brexbench.solvers import registry
from brexbench.solvers.plugins import finding, importing
from brexbench.solvers.plugins.finding import Plugin

# The options of our solvers that can name a user's object.
_OPTIONS = ("generator", "penalty")


def find(name: str, folder: Path, field: str) -> Plugin:
    """Read the file that defines an object, without running it."""
    plugin = finding.find(name, folder, field) if ".py:" in name else None
    if plugin is None:
        raise InputError(f"{field}: {name} should also name an object in that file, as FILE.py:NAME")
    return plugin


def _load(plugin: Plugin, field: str) -> Any:
    try:
        return importing.load(plugin)
    except (Exception, SystemExit) as error:
        raise user_recipes.raised(f"{field}: {plugin.module}", "as it was imported", error) from None


def find_loss(settings: InstanceSettings, folder: Path) -> Plugin | None:
    return None if settings.loss in losses.NAMES else find(settings.loss, folder, "loss")


def load_loss(plugin: Plugin) -> losses.Definition:
    loss = _load(plugin, "loss")
    if not isinstance(loss, losses.Definition):
        name = f"{plugin.module}:{plugin.function}"
        raise InputError(f"loss: {name} should be a brexbench.Loss, not a {type(loss).__name__}")
    return loss


def loaded(solver: str, options: dict[str, Any], plugin_of: Callable[[str], Plugin]) -> dict[str, Any]:
    """Return a built-in solver's options, and those of its `start`, with each FILE.py:NAME replaced by its object."""
    if solver not in registry.SOLVERS:
        return options
    given = dict(options)
    for field in _OPTIONS:
        name = options.get(field)
        if isinstance(name, str) and ".py" in name:
            given[field] = _load(plugin_of(name), field)
    start = options.get("start")
    if isinstance(start, dict):
        given["start"] = loaded(start["name"], start, plugin_of)
    return given

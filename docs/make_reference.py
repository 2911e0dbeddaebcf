"""Write reference.md from the commands' help and the public names' docstrings."""

import inspect
import textwrap
from pathlib import Path
from typing import Any

import typer.main

import brexbench
from brexbench import cli

PAGE = Path(__file__).with_name("reference.md")
ESTIMATORS = ("BestSubsetRegressor", "BestSubsetClassifier", "L0Regressor", "L0Classifier", "L0PoissonRegressor")
_WIDTH = 116


def _block(text: str) -> str:
    return f"```text\n{text.strip()}\n```"


def _command(name: str, command: Any) -> str:
    rows = ["| argument | meaning |", "|---|---|"]
    for parameter in command.params:
        is_flag = parameter.opts[0].startswith("-")
        spelling = " / ".join(parameter.opts + parameter.secondary_opts) if is_flag else parameter.name.upper()
        default = parameter.default
        shown = f" Default: `{default}`." if default is not None and not isinstance(default, bool) else ""
        meaning = f"{parameter.help or ''}{shown}".replace("|", "\\|")
        rows.append(f"| `{spelling}` | {meaning} |")
    table = "\n".join(rows) if command.params else ""
    return f"### `brexbench {name}`\n\n{inspect.cleandoc(command.help).replace(chr(8), '')}\n\n{table}".strip()


def _call(name: str, function: Any) -> str:
    """Without annotations, which are long and are said better in words."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    signature = inspect.Signature([p for p in parameters if p.name != "self" and not p.name.startswith("_")])
    return textwrap.fill(f"{name}{signature}", _WIDTH, subsequent_indent="    ")


def _name(name: str) -> str:
    value = getattr(brexbench, name)
    made_by_users = inspect.isfunction(value) or name in ("Problem", "BRex", "Blur", *ESTIMATORS)
    parts = [_call(name, value)] if made_by_users else []
    parts.append(inspect.cleandoc(value.__doc__))
    for member, attribute in vars(value).items() if inspect.isclass(value) else ():
        if not member.startswith("_") and getattr(attribute, "__doc__", None):
            summary = inspect.cleandoc(attribute.__doc__).split("\n\n")[0]
            if inspect.isfunction(attribute) and attribute.__module__.startswith("brexbench."):
                parts.append(f".{_call(member, attribute)}\n{textwrap.indent(summary, '    ')}")
            elif hasattr(attribute, "fget") or hasattr(attribute, "attrname"):
                parts.append(f".{member}\n{textwrap.indent(summary, '    ')}")
    return f"### `{name}`\n\n" + _block("\n\n".join(parts))


def page() -> str:
    commands = typer.main.get_command(cli.app).commands
    parts = [
        "# Reference",
        "`make docs` makes this page from the code.",
        "## Commands",
        *(_command(name, command) for name, command in commands.items()),
        "## Python",
        *map(_name, (*brexbench.__all__, *ESTIMATORS)),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

"""Text that names an argument. Python's users read `whole_factors=True`, and a command's `--whole-factors`."""

from collections.abc import Sequence
from typing import Self

# The arguments that a command's messages call by their flags.
_FLAGS = frozenset(
    {"loss", "lambda2", "lower", "upper", "background", "intercept", "standardize", "max_nonzeros", "keep", "offset"}
    | {"criterion", "whole_factors", "weights_are", "missing", "best", "folds"}
    | {"time_limit", "checkpoint", "scheduler", "proof"}
)


class Message(str):
    """Its parts, one after another. It is the text that Python's users read, and holds a command's as `in_flags`."""

    in_flags: str

    def __new__(cls, *parts: str) -> Self:
        message = super().__new__(cls, "".join(parts))
        message.in_flags = "".join(map(in_flags, parts))
        return message


def in_flags(text: str) -> str:
    """What a command prints. Plain text, such as a column's name, stays as it is."""
    return text.in_flags if isinstance(text, Message) else text


def of(raised: BaseException) -> str:
    """The text of an error or a warning. Unlike str(), this keeps a command's wording."""
    return next((text for text in raised.args if isinstance(text, Message)), str(raised))


def either(python: str, command: str) -> Message:
    message = Message(python)
    message.in_flags = command
    return message


def argument(name: str, value: object = None) -> str:
    """An argument by its name alone, or with a value."""
    written = f'"{value}"' if isinstance(value, str) else value
    python = name if value is None else f"{name}={written}"
    if name not in _FLAGS:
        return python
    flag = name.replace("_", "-")
    if value is None or value is True:
        return either(python, f"--{flag}")
    return either(python, f"--no-{flag}" if value is False else f"--{flag} {value}")


def first_few(items: Sequence[str], most: int) -> str:
    return ", ".join(items[:most]) + (", …" if len(items) > most else "")


def joined(*notes: str) -> str:
    """The notes that are not empty, on one line. It is a plain str unless one of them names an argument."""
    said = [note for note in notes if note]
    python = "; ".join(said)
    command = "; ".join(map(in_flags, said))
    return python if command == python else either(python, command)

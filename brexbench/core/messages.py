"""Messages that spell an argument in two ways: `whole_factors=True` in Python, and `--whole-factors` in a command."""

from collections.abc import Sequence
from typing import Self

# The arguments that have a flag on the command line.
_FLAGS = frozenset(
    {"loss", "lambda2", "lower", "upper", "background", "intercept", "standardize", "max_nonzeros", "keep", "offset"}
    | {"criterion", "whole_factors", "weights_are", "missing", "best", "folds"}
    | {"time_limit", "checkpoint", "scheduler", "proof"}
)


class Message(str):
    """A string in the wording for Python, whose attribute `in_flags` holds the wording for the command line.

    It is built by concatenating parts, each of which is a plain string or another Message.
    """

    in_flags: str

    def __new__(cls, *parts: str) -> Self:
        message = super().__new__(cls, "".join(parts))
        message.in_flags = "".join(map(in_flags, parts))
        return message


def in_flags(text: str) -> str:
    """Return the wording for the command line. Plain text, such as a column's name, is returned unchanged."""
    return text.in_flags if isinstance(text, Message) else text


def of(raised: BaseException) -> str:
    """Return the text of an error or a warning. Unlike str(), this preserves a Message with both its wordings."""
    return next((text for text in raised.args if isinstance(text, Message)), str(raised))


def either(python: str, command: str) -> Message:
    """Return a Message with these two wordings."""
    message = Message(python)
    message.in_flags = command
    return message


def argument(name: str, value: object = None) -> str:
    """Return the name of an argument, with its value if one is given, in both wordings."""
    written = f'"{value}"' if isinstance(value, str) else value
    python = name if value is None else f"{name}={written}"
    if name not in _FLAGS:
        return python
    flag = name.replace("_", "-")
    if value is None or value is True:
        return either(python, f"--{flag}")
    return either(python, f"--no-{flag}" if value is False else f"--{flag} {value}")


def first_few(items: Sequence[str], limit: int) -> str:
    """Join up to `limit` items with commas, and add an ellipsis if there are more."""
    return ", ".join(items[:limit]) + (", …" if len(items) > limit else "")


def joined(*notes: str) -> str:
    """Join the nonempty notes with semicolons. The result is a plain str unless one of them names an argument."""
    nonempty = [note for note in notes if note]
    python = "; ".join(nonempty)
    command = "; ".join(map(in_flags, nonempty))
    return python if command == python else either(python, command)

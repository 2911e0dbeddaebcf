"""The error that bad input raises, and helpers that word it."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Self

from brexbench.core import machine
from brexbench.core.messages import Message, argument, first_few


class InputError(ValueError):
    """Something that the user gave cannot be used. The message is one line that names the cause."""

    field: str | None = None
    fault = ""  # the message without its field

    @classmethod
    def about(cls, field: str, *parts: str) -> Self:
        """A fault in one argument or file, whose name starts the message."""
        fault = Message(*parts)
        error = cls(Message(argument(field), ": ", fault))
        error.field = field
        error.fault = fault
        return error


class SolverFailure(RuntimeError):
    """A solver gave no usable answer, where there is no Result to say so in."""


class ExactnessWarning(UserWarning):
    """The chosen relaxation need not share its global minimisers with J0, or cannot move from its start."""


def guess(word: object, choices: Iterable[str]) -> str:
    """A question that offers the closest of `choices` to a mistyped word, or "" if none is close."""
    names = {name.lower(): name for name in choices}
    close = get_close_matches(str(word).lower(), names, n=1)
    return f"did you mean {names[close[0]]!r}?" if close else ""


def suggest(word: object, choices: Iterable[str]) -> str:
    """A `guess` or, failing that, the first few of `choices`."""
    names = list({name.lower(): name for name in choices}.values())
    if not names:
        return "there are none"
    return guess(word, names) or f"choose from {first_few(names, 20)}"


def choice(field: str, value: object, choices: Iterable[str]) -> str:
    """`value` if it is one of `choices`."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise InputError.about(field, f"unknown value {value!r}; {suggest(value, names)}")
    return value


def require_memory(n_bytes: float, what: str) -> None:
    """Refuse work that cannot fit, before the system starts to swap or kills the process."""
    available = machine.available_bytes()
    if n_bytes > available:
        raise InputError(f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is available")

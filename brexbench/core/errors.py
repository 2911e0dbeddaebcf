"""The package's exceptions and warnings, and helpers that compose their messages."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Self

from brexbench.core import machine
from brexbench.core.messages import Message, argument, first_few


class InputError(ValueError):
    """An argument, a file or a setting cannot be used. The message is one line that names the cause.

    This is a subclass of ValueError.

    Attributes:
        field: the name of the argument or file at fault, if the error records one, and otherwise None.
        fault: the message without that name, or "" if `field` is None.

    Example:
        >>> from brexbench import InputError, Problem
        >>> try:
        ...     Problem([[1.0], [2.0]], [1.0, 2.0], lambda0=-1)
        ... except InputError as error:
        ...     print(error)
        lambda0: should be a finite number > 0, not -1
    """

    field: str | None = None
    fault = ""

    @classmethod
    def about(cls, field: str, *parts: str) -> Self:
        """Return an error whose message is the name `field`, a colon, and then the `parts`."""
        fault = Message(*parts)
        error = cls(Message(argument(field), ": ", fault))
        error.field = field
        error.fault = fault
        return error


class SolverFailure(RuntimeError):
    """A solver gave no usable answer. It is raised by callers that cannot return a Result with the status "failed"."""


class ExactnessWarning(UserWarning):
    """The chosen relaxation may have other global minimisers than J0, or a solver cannot leave its start under it."""


def guess(word: object, choices: Iterable[str]) -> str:
    """Return "did you mean …?" with the choice that is closest to a mistyped word, or "" if none is close."""
    names = {name.lower(): name for name in choices}
    close = get_close_matches(str(word).lower(), names, n=1)
    return f"did you mean {names[close[0]]!r}?" if close else ""


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return a `guess` at a mistyped word or, if there is none, a list of the first few choices."""
    names = list({name.lower(): name for name in choices}.values())
    if not names:
        return "there are none"
    return guess(word, names) or f"choose from {first_few(names, 20)}"


def choice(field: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`, and otherwise raise an InputError with a suggestion."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise InputError.about(field, f"unknown value {value!r}; {suggest(value, names)}")
    return value


def require_memory(n_bytes: float, what: str) -> None:
    """Refuse work that cannot fit, before the system starts to swap or kills the process."""
    available = machine.available_bytes()
    if n_bytes > available:
        raise InputError(f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is available")

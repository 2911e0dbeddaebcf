"""Reword the library's errors for the command line, so that they name flags instead of keyword arguments."""

from collections.abc import Iterator
from contextlib import contextmanager

from brexbench.core import messages
from brexbench.core.errors import InputError


@contextmanager
def errors_in_flags(target: str = "y") -> Iterator[None]:
    """Reword any InputError that is raised in this block. An error about y names the `target` column instead."""
    try:
        yield
    except InputError as error:
        if error.field == "y" and target != "y":
            raise InputError(f"the target {target!r}: {messages.in_flags(error.fault)}") from None
        raise InputError(messages.in_flags(messages.of(error))) from None

"""The library speaks of keyword arguments. A command says the same with its flags."""

from collections.abc import Iterator
from contextlib import contextmanager

from brexbench.core import messages
from brexbench.core.errors import InputError


@contextmanager
def errors_in_flags(target: str = "y") -> Iterator[None]:
    """`target` is what the user calls y."""
    try:
        yield
    except InputError as error:
        if error.field == "y" and target != "y":
            raise InputError(f"the target {target!r}: {messages.in_flags(error.fault)}") from None
        raise InputError(messages.in_flags(messages.of(error))) from None

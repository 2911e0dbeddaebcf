"""The library speaks of keyword arguments. A command says the same with its flags."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from brexbench.errors import InputError

# Arguments whose names are no plain words, so that they can be replaced wherever they stand.
_MARKED = "max_nonzeros|whole_factors|weights_are|time_limit"
_PLAIN = "loss|criterion|missing|background|offset|best|folds|lambda2|lower|upper|keep|intercept|standardize"
_ARGUMENT = re.compile(
    rf"""(?<!\w)'[^']*'(?!\w)  # a name from the user's file, which stays as it is
    | (?<![\w-])(?P<name>{_MARKED}|{_PLAIN})=(?P<value>"\w+"|'\w+'|\w+(?:\.\d+)?)
    | (?<![\w-])factors=\[(?P<factor>'[^']*')\]
    | (?<![\w-])(?P<bare>{_MARKED}|background(?=\ sets))\b""",
    re.VERBOSE,
)
_SUBJECT = re.compile(rf"^({_PLAIN}|checkpoint|scheduler|proof)(?=: )")


def _flag(found: re.Match[str]) -> str:
    if found["factor"]:
        return f"--factor {found['factor']}"
    if not (found["name"] or found["bare"]):
        return found[0]
    flag = (found["name"] or found["bare"]).replace("_", "-")
    value = (found["value"] or "True").strip("\"'")
    return {"True": f"--{flag}", "False": f"--no-{flag}"}.get(value, f"--{flag} {value}")


def in_flags(text: str) -> str:
    text = text.replace("; see relations", "; the summary and --json name them")
    return _SUBJECT.sub(r"--\1", _ARGUMENT.sub(_flag, text))


@contextmanager
def errors_in_flags(target: str = "y") -> Iterator[None]:
    """`target` is what the user calls y."""
    try:
        yield
    except InputError as error:
        text = in_flags(str(error))
        if target != "y" and text.startswith("y: "):
            text = f"the target {target!r}{text[1:]}"
        raise InputError(text) from None

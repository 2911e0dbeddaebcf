"""Give a table's columns distinct names, and look a column up by its name or number."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property

from brexbench.core.errors import InputError, guess, suggest

# Zero-width spaces, marks of direction and soft hyphens vanish, and no-break spaces and curly quotes become plain.
_LOOKALIKES = str.maketrans("\xa0\u202f‘’“”", "  ''\"\"", "\u200b\u200e\u200f\u2060\ufeff\xad")


def visual_form(text: str) -> str:
    """A canonical form for texts that look the same, such as ü as one character and as u with a combining mark."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_LOOKALIKES)).strip()


class NoHeaderError(InputError):
    """A column was asked for by its name, in a table that has no header."""


def _folded(name: str) -> str:
    """The form in which names are compared when there is no exact match."""
    return visual_form(name).casefold()


def _grouped(keys: Iterable[str]) -> dict[str, list[int]]:
    """The columns that have each key."""
    columns: dict[str, list[int]] = {}
    for column, key in enumerate(keys):
        if key:
            columns.setdefault(key, []).append(column)
    return columns


def _ambiguity(name: str, columns: list[int]) -> str:
    return f"{name!r} could be column {' or '.join(str(column + 1) for column in columns)}"


def resolve_names(wanted: Sequence[str], find: Callable[[str], list[int]]) -> set[int]:
    """The union of what `find` returns for each name. An unknown name is tried as a comma-separated list."""
    found: set[int] = set()
    for name in wanted:
        try:
            found.update(find(name))
        except InputError:
            if "," not in name:
                raise
            found |= resolve_names(name.split(","), find)
    return found


class Header:
    """Looks up the columns of a file, a matrix or a DataFrame. Letter case matters only where it tells two apart.

    Attributes:
        headings: the header's cells as they were given, which may be empty or repeated. It is None if there is no
            header.
        names: a distinct name for each column.
    """

    def __init__(self, headings: Sequence[str] | None, width: int) -> None:
        self.headings = headings
        names = [heading or f"column {column + 1}" for column, heading in enumerate(headings or [""] * width)]
        count = Counter(names)
        self.names = [f"{name} (column {column + 1})" if count[name] > 1 else name for column, name in enumerate(names)]

    @cached_property
    def _exact(self) -> dict[str, list[int]]:
        return _grouped(self.names) | _grouped(self.headings or [])

    @cached_property
    def _alike(self) -> dict[str, list[int]]:
        return _grouped(map(_folded, self.headings or []))

    def _matches(self, name: str, taken: Collection[int] = ()) -> list[int]:
        """The columns with exactly this name or, if there are none, those not `taken` whose names look the same."""
        return self._exact.get(name) or [j for j in self._alike.get(_folded(name), []) if j not in taken]

    def find(self, role: str, wanted: str) -> int:
        """The position of the column with this name, or this number from 1 (−1 is the last). Errors name the `role`."""
        name = wanted.strip()
        width = len(self.names)
        matches = self._matches(name)
        if len(matches) > 1:
            raise InputError.about(role, _ambiguity(wanted, matches))
        if matches:
            return matches[0]
        if name.removeprefix("-").isdecimal() and len(name) < 12 and 0 < abs(int(name)) <= width:
            return int(name) - 1 if int(name) > 0 else width + int(name)
        if self.headings is None:
            raise NoHeaderError.about(
                role,
                f"no header was seen, so give a column number from 1 to {width}, not {wanted!r}; "
                "if the first row does hold the names, add --header",
            )
        raise InputError.about(role, f"there is no column {wanted!r}; {suggest(wanted, filter(None, self.headings))}")

    def find_all(self, role: str, wanted: Sequence[str]) -> set[int]:
        return resolve_names(wanted, lambda name: [self.find(role, name)])

    def locate(self, needed: Sequence[str]) -> list[int]:
        """The position of each column that a model needs. They are matched by name, and never by number."""
        taken = {column for name in needed for column in self._exact.get(name, [])}
        positions = []
        absent = []
        for name in needed:
            matches = self._matches(name, taken)
            if len(matches) > 1:
                raise InputError(_ambiguity(name, matches))
            positions += matches
            if not matches:
                absent.append(name)
        if absent:
            listed = ", ".join(map(repr, absent[:20]))
            raise InputError(f"has no column {listed}, which the model needs{self._hint(absent[0], positions)}")
        return positions

    def _hint(self, absent: str, used: list[int]) -> str:
        if not self.headings:
            return "; no header was seen, and columns are matched by name"
        hint = guess(absent, (name for column, name in enumerate(self.names) if column not in used))
        return f"; {hint}" if hint else ""

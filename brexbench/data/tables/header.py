"""The names of a table's columns, and which column a name stands for."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from brexbench.errors import InputError, suggest

# Zero-width spaces, marks of direction and soft hyphens vanish, and no-break spaces and curly quotes become plain.
_UNSEEN = str.maketrans("\xa0\u202f‘’“”", "  ''\"\"", "\u200b\u200e\u200f\u2060\ufeff\xad")


def as_seen(text: str) -> str:
    """One spelling for texts that look the same, such as ü as one character and as u with two dots."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_UNSEEN)).strip()


def folded_name(name: str) -> str:
    return as_seen(name).casefold()


def distinct_names(headings: Sequence[str]) -> list[str]:
    names = [heading or f"column {column + 1}" for column, heading in enumerate(headings)]
    count = Counter(names)
    return [f"{name} (column {column + 1})" if count[name] > 1 else name for column, name in enumerate(names)]


def find_column(role: str, wanted: str, headings: Sequence[str] | None, names: Sequence[str]) -> int:
    name = wanted.strip()
    width = len(names)
    for candidates, fold in ((headings or [], str), (names, str), (headings or [], folded_name)):
        matches = [column for column, candidate in enumerate(candidates) if name and fold(candidate) == fold(name)]
        if len(matches) > 1:
            raise InputError(f"{role}: {wanted!r} could be column {' or '.join(str(match + 1) for match in matches)}")
        if matches:
            return matches[0]
    if name.removeprefix("-").isdecimal() and len(name) < 12 and 0 < abs(int(name)) <= width:
        return int(name) - 1 if int(name) > 0 else width + int(name)
    if headings is None:
        raise InputError(
            f"{role}: no header was seen, so give a column number from 1 to {width}, not {wanted!r}; "
            "if the first row does hold the names, add --header"
        )
    raise InputError(f"{role}: there is no column {wanted!r}; {suggest(wanted, filter(None, headings))}")


def locate(names: Sequence[str], headings: Sequence[str] | None, distinct: Sequence[str]) -> list[int]:
    """Where a table with these headings and distinct names has the columns `names`.

    Letter case counts only where it tells two columns apart.
    """
    exact = {name: column for column, name in enumerate(distinct)}
    folded: dict[str, list[int]] = {}
    for column, heading in enumerate(headings or []):
        folded.setdefault(folded_name(heading), []).append(column)
    claimed = {exact[name] for name in names if name in exact}
    places = []
    absent = []
    for name in names:
        found = [exact[name]] if name in exact else [j for j in folded.get(folded_name(name), []) if j not in claimed]
        if len(found) > 1:
            raise InputError(f"{name!r} could be column {' or '.join(str(column + 1) for column in found)}")
        places += found
        absent += [] if found else [name]
    if absent:
        others = [name for column, name in enumerate(distinct) if column not in places]
        hint = suggest(absent[0], others) if headings else "no header was seen, and columns are matched by name"
        hint = f"; {hint}" if hint.startswith(("did", "no header")) else ""
        raise InputError(f"has no column {', '.join(map(repr, absent[:20]))}, which the model needs{hint}")
    return places

"""Shorten and measure the names of the user's columns, so that they fit in a figure."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

# Measuring text is slow, so only this many of the longest names are measured.
_MEASURED = 5


def _shared_length(texts: Sequence[str]) -> int:
    """The length of the texts' common prefix."""
    agree = [len(set(characters)) == 1 for characters in zip(*texts, strict=False)]
    return [*agree, False].index(False)


def shortened(names: Sequence[str], length: int) -> list[str]:
    """Cut each name to about `length` characters by removing its middle.

    If that would make two names equal, the part in which they first differ is kept instead of their end.
    """
    lines = [" ".join(name.split()) for name in names]
    half = (length - 1) // 2
    short = [line if len(line) <= length else f"{line[:half]}…{line[-half:]}" for line in lines]
    for repeated, count in Counter(short).items():
        if count == 1:
            continue
        alike = [index for index, name in enumerate(short) if name == repeated and name != lines[index]]
        start = max(_shared_length([lines[index] for index in alike]) - half // 2, half // 2)
        for index in alike:
            short[index] = f"{lines[index][: half // 2]}…{lines[index][start : start + length - half // 2 - 2]}…"
    return short


def widest_in_inches(names: Sequence[str], points: float) -> float:
    """The width of the widest name at a font size of `points`.

    A character beyond Latin-1 may need a fallback font, so its width is estimated by that of "W" or "N".
    """
    font = FontProperties(size=points)
    widths = [0.0]
    for name in sorted(names, key=lambda name: len(name.encode()))[-_MEASURED:]:
        plain = "".join(c if c <= "ÿ" else "W" if unicodedata.east_asian_width(c) in "WF" else "N" for c in name)
        widths.append(text_to_path.get_text_width_height_descent(plain, font, ismath=False)[0])
    return max(widths) / 72

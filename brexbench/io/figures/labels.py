"""Users' names, made to fit a figure."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

# Only the names with most characters are measured, as that is slow.
_MEASURED = 5


def _shared_length(texts: Sequence[str]) -> int:
    """The number of characters with which they all begin."""
    agree = [len(set(characters)) == 1 for characters in zip(*texts, strict=False)]
    return [*agree, False].index(False)


def shortened(names: Sequence[str], length: int) -> list[str]:
    """Each name on one line of about this length. Where two would then be equal, what tells them apart is shown."""
    lines = [" ".join(name.split()) for name in names]
    half = (length - 1) // 2
    short = [line if len(line) <= length else f"{line[:half]}…{line[-half:]}" for line in lines]
    for repeated, count in Counter(short).items():
        alike = [index for index, name in enumerate(short) if name == repeated != lines[index]] if count > 1 else []
        start = max(_shared_length([lines[index] for index in alike]) - half // 2, half // 2)
        for index in alike:
            short[index] = f"{lines[index][: half // 2]}…{lines[index][start : start + length - half // 2 - 2]}…"
    return short


def widest_in_inches(names: Sequence[str], points: float) -> float:
    """The width of the widest name. A character outside the Latin-1 range may need another font, and is estimated."""
    font = FontProperties(size=points)
    widths = [0.0]
    for name in sorted(names, key=lambda name: len(name.encode()))[-_MEASURED:]:
        plain = "".join(c if c <= "ÿ" else "W" if unicodedata.east_asian_width(c) in "WF" else "N" for c in name)
        widths.append(text_to_path.get_text_width_height_descent(plain, font, ismath=False)[0])
    return max(widths) / 72

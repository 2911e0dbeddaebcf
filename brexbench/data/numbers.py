"""Numbers as spreadsheets write them."""

import re
from collections.abc import Iterable

_POINT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", re.ASCII),
}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ \xa0\u202f'’]\d{3})+([.,]\d*)?")
_TRUTH = {"true": 1.0, "false": 0.0}
MISSING = frozenset(("", "na", "n/a", "nan", "#n/a", "null", "none", "?", "-", "."))


def _plain(cell: str) -> str:
    cell = cell.replace("\u2212", "-")
    return re.sub(r"[^-+\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is no number."""
    if decimal == "." and _POINT.fullmatch(cell):
        return float(cell)
    cell = _plain(cell)
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace("," if decimal == "." else ".", "")
    if decimal == "," and "." in cell:
        return None
    cell = cell.replace(decimal, ".")
    return float(cell) if _POINT.fullmatch(cell) else _TRUTH.get(cell.lower())


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def decimal_mark(cells: Iterable[str], delimiter: str) -> tuple[str, str | None]:
    """The mark that the first telling cell shows. If no cell tells, also a cell that could be read either way."""
    doubtful = None
    for cell in cells:
        if "." in cell or "," in cell:
            readable = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(readable) == 1:
                return readable[0], None
            # 1.234 is a plain decimal, except where semicolons hint at a locale that groups with points.
            if readable and doubtful is None and ("," in cell or delimiter == ";"):
                doubtful = cell
    return ".", doubtful

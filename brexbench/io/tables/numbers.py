"""Parse numbers as spreadsheets write them, and list the texts that mark a missing value.

A number may have a decimal comma, thousands separators, a percent or currency sign, or an accountant's brackets.
"""

import math
import re
from collections.abc import Collection, Iterable

_POINT = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", re.ASCII),
}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ \xa0\u202f'’]\d{3})+([.,]\d*)?")
_DIGIT = re.compile(r"\d")
_MAX_LENGTH = 100  # a longer cell is free text, on which the slower patterns are not tried
_SAMPLE_SIZE = 1000  # distinct cells; a bad cell outside the sample is still reported when the column is converted
_TRUTH = {"true": 1.0, "false": 0.0}
_SIGN = r"%|[$€£¥₹₩₽₺₪฿]|US\$|R\$|USD|EUR|GBP|CHF|JPY"
_ONLY_SIGN = re.compile(_SIGN)
_SIGNED = re.compile(rf"([-+]?)\s*(?:({_SIGN})\s*(.+)|(.+?)\s*({_SIGN}))")
_BRACKETED = re.compile(rf"((?:{_SIGN})?)\s*\(([^-+()]+)\)")
_CODE = re.compile(r"0\d+", re.ASCII)
# What a spreadsheet shows where a formula fails, in English, German, French and Spanish.
_FORMULA_ERRORS = (
    "#N/A #DIV/0! #VALUE! #REF! #NAME? #NUM! #NULL! #SPILL! #CALC! #ERROR! #NV #WERT! #BEZUG! #ZAHL! #VALEUR! #NOM? "
    "#NOMBRE! #N/D #¡DIV/0! #¡VALOR! #¡REF! #¡NUM! #¿NOMBRE?"
)
# The texts that mark a missing value in a column of words. "None", "-" and "Na" are left out, as they may be levels.
MISSING_WORDS = frozenset(
    ("", "NA", "na", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL", "null", "?", ".", *_FORMULA_ERRORS.split())
)
# The texts that mark a missing value in a column of numbers, in any letter case.
MISSING = frozenset((*map(str.lower, MISSING_WORDS), "n.a.", "none", "nat", "-", "–", "—"))
# These mark a missing value only in a file, where a program wrote them. In a DataFrame they are ordinary text.
ONLY_IN_FILES = frozenset((*_FORMULA_ERRORS.split(), *_FORMULA_ERRORS.lower().split(), "nat")) - {"#N/A", "#n/a"}


def split_sign(cell: str) -> tuple[str, str]:
    """The cell without its percent or currency sign, and that sign. An accountant's (5.00) becomes -5.00."""
    cell = cell.replace("\u2212", "-")
    found = _BRACKETED.fullmatch(cell)
    if found and (found[1] or not found[2].isdigit()):
        cell = f"-{found[1]}{found[2].strip()}"
    found = _SIGNED.fullmatch(cell)
    if found:
        return found[1] + (found[3] or found[4]), found[2] or found[5]
    return cell, ""


def _without_sign_and_spaces(cell: str) -> str:
    cell = split_sign(cell)[0]
    return re.sub(r"[^-+\d.,]", "", cell) if _SPACED.fullmatch(cell) else cell


def parse(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is not a number. TRUE and FALSE are 1 and 0."""
    if decimal == "." and _POINT.fullmatch(cell):
        return float(cell)
    if len(cell) > _MAX_LENGTH or not _DIGIT.search(cell):
        return _TRUTH.get(cell.lower())
    cell = _without_sign_and_spaces(cell)
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace("," if decimal == "." else ".", "")
    if decimal == "," and "." in cell:
        return None
    cell = cell.replace(decimal, ".")
    return float(cell) if _POINT.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_sign(text: str) -> bool:
    """Whether the text is a percent or currency sign."""
    return _ONLY_SIGN.fullmatch(text) is not None


def sample(cells: Collection[str]) -> list[str]:
    """Enough of a column's distinct cells to show what it holds, from all parts of it."""
    return list(cells)[:: len(cells) // _SAMPLE_SIZE + 1]


def has_leading_zero(cell: str) -> bool:
    """Whether digits have a leading zero, as a postcode may and an amount does not."""
    return _CODE.fullmatch(cell) is not None


def sorted_by_value(codes: Iterable[str]) -> list[str]:
    """Sort strings of digits by their value, and put any other strings after them."""
    return sorted(codes, key=lambda code: (not code.isdecimal(), code.zfill(_MAX_LENGTH), code))


def parse_plain(cells: Iterable[str], decimal: str) -> list[float]:
    """The values of cells that hold digits, a decimal mark and an exponent at most, and NaN for the others."""
    if decimal == ",":
        cells = ("" if "." in cell else cell.replace(",", ".") for cell in cells)
    plain = _POINT.fullmatch
    return [float(cell) if plain(cell) else math.nan for cell in cells]


def possible_decimal_marks(cell: str) -> str:
    """The decimal marks with which the cell is a number. Those who write $1,234 or £1,234 mean thousands."""
    if "." in cell and cell[-4:-3] != "." and _POINT.fullmatch(cell):
        return "."  # a point sets thousands apart only before three digits
    marks = "".join(mark for mark in ".," if parse(cell, mark) is not None)
    return "." if len(marks) == 2 and "," in cell and cell.lstrip("-(").startswith(("$", "£", "¥")) else marks

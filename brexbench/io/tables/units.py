"""Parse quantities, which are numbers that are written with their unit, as in "5 mg"."""

import re
from collections import Counter
from collections.abc import Collection

from brexbench.io.tables import numbers

_QUANTITY = re.compile(r"([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)(\s*)((?:[^\W\d_]|[°‰])[\w°/^.%·]{0,14}(?: ?(?:ft|m))?)")
# Without a space, letters after digits are more often a code, as in 4wd or 2B, unless they are one of these.
_COMMON = re.compile(
    "[µμunmck]?g|lbs?|oz|[nµμmck]?m|m[²2]|in|ft|mi|[md]?[lL]|cc|m?s|sec|min|h|hrs?|yrs?|°[CF]?|[kMG]?Hz|kWh?|m[VA]|hp|"
    "mph|rpm|ppm|[mµμn]M|[kKMGT]B|px|kcal|k?Pa|bar|psi|mmHg"
)
# These name a part of a year, as in "2010 Q1" and "2010 Jan", and are not units.
_PERIOD = re.compile(r"[A-Z]\d+|(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*")


def split(cell: str) -> tuple[str, str]:
    """A quantity's number and unit, as written. Any other cell comes back whole, with no unit."""
    found = _QUANTITY.fullmatch(cell)
    if found is None or numbers.is_sign(found[3]) or not numbers.is_number(found[1]):
        return cell, ""
    number, space, unit = found.groups()
    if _PERIOD.fullmatch(unit):
        return cell, ""
    return (number, unit) if space or _COMMON.fullmatch(unit.split("/")[0]) else (cell, "")


def singular(unit: str) -> str:
    """The unit without a plural s, so that "1 year" and "2 years" agree. The s of "ms" and "m/s" stays."""
    return unit.removesuffix("s") if len(unit) > 2 and unit.isalpha() else unit


def units_of(cells: Collection[str]) -> list[str]:
    """The units of these distinct cells, commonest first, if most of them are quantities."""
    cells = numbers.sample(cells)
    spellings = Counter(unit for _, unit in map(split, cells) if unit)
    if spellings.total() < 2 or 2 * spellings.total() <= len(cells):
        return []
    units: dict[str, str] = {}
    for unit in sorted(spellings, key=lambda unit: (-spellings[unit], unit)):
        units.setdefault(singular(unit), unit)
    return list(units.values())


def value(cell: str, unit: str, decimal: str) -> float | None:
    """The cell's number, if it has this unit or none."""
    number, found = split(cell)
    return numbers.parse(number, decimal) if not found or singular(found) == singular(unit) else None

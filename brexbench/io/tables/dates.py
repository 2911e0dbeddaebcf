"""Parse dates, times and durations as numbers of days. A date is counted from 1970-01-01."""

import re
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import Literal

from brexbench.io.tables import numbers

# The order of year, month and day in a column's cells, or "time" for times of day and durations.
Order = Literal["ymd", "dmy", "mdy", "time"]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = timedelta(days=1)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?", re.ASCII)
_CLOCK = r"(?:,? (\d\d?):(\d\d)(?::(\d\d))?(?: ?([AP])M)?)?"
_DATE = re.compile(rf"(\d\d?|\d{{4}})([-/.])(\d\d?)\2(\d{{4}}|\d\d?){_CLOCK}", re.ASCII | re.IGNORECASE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_WITH_NAMES = (
    re.compile(rf"(?P<day>\d\d?)\.?[- ]{_MONTH}[- ](?P<year>\d{{4}})", re.ASCII | re.IGNORECASE),
    re.compile(rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})", re.ASCII | re.IGNORECASE),
)
_SHORT_YEAR = re.compile(rf"\d\d?[-/ ](\d\d?|{_MONTH})[-/ ]\d\d{_CLOCK}|\d\d\.\d\d\.\d\d", re.ASCII | re.IGNORECASE)
_TIME = re.compile(r"(?:(-?\d{1,9}) days?,? \+?)?(\d{1,9}):(\d\d)(?::(\d\d(?:\.\d+)?))?", re.ASCII)


def _moment(cell: str, order: Order) -> datetime | None:
    """Parse a date with an optional time. `order` is needed only if the year is last and the month is a number."""
    if _ISO.fullmatch(cell):
        return datetime.fromisoformat(cell.removesuffix(" UTC"))
    for pattern in _WITH_NAMES:
        found = pattern.fullmatch(cell)
        if found is not None:
            return datetime(int(found["year"]), _MONTHS.index(found["month"].lower()) + 1, int(found["day"]))
    found = _DATE.fullmatch(cell)
    if found is None:
        return None
    first, _, second, third, hour, minute, seconds, half = found.groups()
    parts = dict(zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True))
    if len(parts["y"]) != 4:  # 1.2.10 is as likely a version or a section
        return None
    hours = int(hour or 0)
    if half:  # the A or P of a 12-hour clock
        hours = hours % 12 + (12 if half.upper() == "P" else 0)
    return datetime(int(parts["y"]), int(parts["m"]), int(parts["d"]), hours, int(minute or 0), int(seconds or 0))


def days(cell: str, order: Order) -> float | None:
    """The cell as a number of days, or None if it is not a date. A time without a zone is taken as UTC."""
    if order == "time":
        found = _TIME.fullmatch(cell)
        if found is None:
            return None
        whole, hours, minutes, seconds = (float(part or 0) for part in found.groups())
        return whole + (3600 * hours + 60 * minutes + seconds) / _DAY.total_seconds()
    try:
        moment = _moment(cell, order)
    except ValueError:  # such as the 31st of February
        return None
    return None if moment is None else (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / _DAY


def _best_orders(cells: Collection[str]) -> list[Order]:
    if not cells or 2 * sum(cell[-1:].isdigit() or cell[:1].isdigit() for cell in cells) <= len(cells):
        return []
    counts: dict[Order, int] = {}
    for order in ("ymd", "dmy", "mdy", "time"):
        # A date that is written with points, such as 1.2.2024, never has the month first.
        counts[order] = sum(days(cell, order) is not None for cell in cells if order != "mdy" or "." not in cell[:3])
        if counts[order] == len(cells) and order == "ymd":
            break
    best_count = max(counts.values())
    best = [order for order, count in counts.items() if count == best_count and 2 * count > len(cells)]
    return ["ymd"] if "ymd" in best else best


def possible_orders(cells: Collection[str]) -> list[Order]:
    """The orders that parse the most cells, provided that they parse over half. Several mean that it is ambiguous."""
    best = _best_orders(numbers.sample(cells))
    return _best_orders(cells) if len(best) > 1 else best


def have_two_digit_years(cells: Collection[str]) -> bool:
    """Whether these are dates such as 1/2/24, in which even the year could stand at either end."""
    return bool(cells) and all(map(_SHORT_YEAR.fullmatch, cells))

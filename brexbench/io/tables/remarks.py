"""What the user should know of how the columns were read."""

from collections.abc import Iterator, Sequence

from brexbench.core.messages import first_few
from brexbench.io.tables import kinds, levels, numbers
from brexbench.io.tables.encoding import Column, Encoding
from brexbench.io.tables.kinds import Kind
from brexbench.io.tables.table import Table

_COUNTER_ROWS = 10  # fewer rows may count 1, 2, 3 by chance
_LISTED = 10  # columns in one note
_ORDERS = {"dmy": " (day first)", "mdy": " (month first)"}


def on_scales(columns: Sequence[Column]) -> Iterator[str]:
    """What a coefficient of these columns is per."""
    groups = {
        "percentages are read as written, 45% as 45, in": [repr(c.name) for c in columns if c.sign == "%"],
        "percentages are read as the workbook stores them, 45% as 0.45, in": [repr(c.name) for c in columns if c.share],
        "numbers are read without their unit in": [f"{c.name!r} ({c.unit})" for c in columns if c.unit],
        "times are read as numbers of days in": [repr(c.name) for c in columns if c.date_order == "time"],
        "dates are read as numbers of days since 1970-01-01 in": [
            repr(c.name) + _ORDERS.get(c.date_order, "") for c in columns if c.date_order and c.date_order != "time"
        ],
    }
    yield from (f"{fact} {first_few(names, _LISTED)}" for fact, names in groups.items() if names)


def _on_numeric_column(table: Table, position: int) -> Iterator[str]:
    title = table.title(position)
    values = table.values[:, position]
    code = next((cell for cell in table.texts.get(position, ()) if cell and numbers.has_leading_zero(cell)), None)
    if values.size >= _COUNTER_ROWS and kinds.looks_like_identifiers(table.names[position], values):
        yield f"{title} looks like identifiers; if so, {table.drop_advice([position])}"
    elif code:
        yield f"{title} is fitted as a number; if cells such as {code!r} are codes, {table.factor_advice(position)}"


def on_dataframe(table: Table, encoding: Encoding, column_kinds: dict[int, Kind]) -> Iterator[str]:
    """A program chose a DataFrame's types, so only what it holds as text or as levels is remarked on."""
    for position, column in enumerate(encoding.columns):
        if column.levels is not None:
            yield from levels.remarks(table, position, column.levels, asked=column_kinds[position] is Kind.CODES)
        elif position in table.string_columns and column_kinds[position] is Kind.NUMBERS:
            title = table.title(position)
            yield f"{title} holds numbers as text, and gets one slope; if they are levels, {table.factor_advice(position)}"


def on_file_columns(
    table: Table, positions: Sequence[int], encoding: Encoding, column_kinds: dict[int, Kind]
) -> Iterator[str]:
    yield from on_scales(encoding.columns)
    digits = []
    for position, column in zip(positions, encoding.columns, strict=True):
        if column.levels is not None:
            yield from levels.remarks(table, position, column.levels, asked=column_kinds[position] is Kind.CODES)
            if position in table.string_columns and all(map(numbers.is_number, column.levels)):
                digits.append(repr(column.name))
        elif column_kinds[position] is Kind.NUMBERS:
            yield from _on_numeric_column(table, position)
    if digits:
        yield f"digits that are stored as text are taken as levels, not as numbers, in {first_few(digits, _LISTED)}"

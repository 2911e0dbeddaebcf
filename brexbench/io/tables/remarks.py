"""Write the notes that tell the user how their columns were interpreted."""

from collections.abc import Iterator, Sequence

from brexbench.core.messages import first_few
from brexbench.io.tables import kinds, levels, numbers
from brexbench.io.tables.encoding import Column, Encoding
from brexbench.io.tables.kinds import Kind
from brexbench.io.tables.table import Table

_MIN_IDENTIFIER_ROWS = 10  # in fewer rows than this, a column may count 1, 2, 3 by chance
_MAX_LISTED = 10  # a note names at most this many columns
_ORDERS = {"dmy": " (day first)", "mdy": " (month first)"}


def on_scales(columns: Sequence[Column]) -> Iterator[str]:
    """Notes on the units in which percentages, quantities and dates are read, which their coefficients depend on."""
    groups = {
        "percentages are read as written, 45% as 45, in": [repr(c.name) for c in columns if c.sign == "%"],
        "percentages are read as the workbook stores them, 45% as 0.45, in": [repr(c.name) for c in columns if c.share],
        "numbers are read without their unit in": [f"{c.name!r} ({c.unit})" for c in columns if c.unit],
        "times are read as numbers of days in": [repr(c.name) for c in columns if c.date_order == "time"],
        "dates are read as numbers of days since 1970-01-01 in": [
            repr(c.name) + _ORDERS.get(c.date_order, "") for c in columns if c.date_order and c.date_order != "time"
        ],
    }
    yield from (f"{fact} {first_few(names, _MAX_LISTED)}" for fact, names in groups.items() if names)


def _on_numeric_column(table: Table, position: int) -> Iterator[str]:
    """A note if a column of numbers seems to hold identifiers or the codes of a factor."""
    title = table.title(position)
    values = table.values[:, position]
    code = next((cell for cell in table.texts.get(position, ()) if cell and numbers.has_leading_zero(cell)), None)
    if values.size >= _MIN_IDENTIFIER_ROWS and kinds.looks_like_identifiers(table.names[position], values):
        yield f"{title} looks like identifiers; if so, {table.drop_advice([position])}"
    elif code:
        yield f"{title} is fitted as a number; if cells such as {code!r} are codes, {table.factor_advice(position)}"


def on_dataframe(table: Table, encoding: Encoding, column_kinds: dict[int, Kind]) -> Iterator[str]:
    """Notes on a DataFrame. A program chose its types, so only its text and categorical columns get notes."""
    for position, column in enumerate(encoding.columns):
        if column.levels is not None:
            yield from levels.remarks(table, position, column.levels, asked=column_kinds[position] is Kind.CODES)
        elif position in table.string_columns and column_kinds[position] is Kind.NUMBERS:
            advice = table.factor_advice(position)
            yield f"{table.title(position)} holds numbers as text, and gets one slope; if they are levels, {advice}"


def on_file_columns(
    table: Table, positions: Sequence[int], encoding: Encoding, column_kinds: dict[int, Kind]
) -> Iterator[str]:
    """Notes on the feature columns of a file, which are at these positions in the table."""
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
        yield f"digits that are stored as text are taken as levels, not as numbers, in {first_few(digits, _MAX_LISTED)}"

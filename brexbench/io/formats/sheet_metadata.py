"""Find the hidden rows and columns, merged cells and uncomputed formulas of an Excel worksheet.

openpyxl does not report these in its read-only mode, so they are read from the sheet's XML.
"""

import posixpath
import re
from dataclasses import dataclass, field
from xml.etree import ElementTree
from zipfile import ZipFile

_ANY_METADATA = re.compile(rb"""hidden=["'](?:1|true)|mergeCell |<(?:\w+:)?f[ >/]""")
_TRUE = ("1", "true")


@dataclass
class SheetMetadata:
    """What a worksheet holds beside its values. Rows and columns count from 1, as in the sheet.

    Attributes:
        hidden_rows: the rows that are hidden or filtered out.
        hidden_columns: the first and last column of each hidden range.
        merged: the first column, first row, last column and last row of each merged range.
        uncomputed: the row and column of each formula that has no stored value.
    """

    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[tuple[int, int]] = field(default_factory=list)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)
    uncomputed: list[tuple[int, int]] = field(default_factory=list)


def _sheet_path(archive: ZipFile, book: ElementTree.Element, title: str) -> str:
    """The name of the archive's member that holds the sheet with this title."""
    sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title)
    key = next(value for name, value in sheet.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")


def _cell_position(name: str) -> tuple[int, int]:
    """The column and row of a cell such as AB12."""
    letters = name.rstrip("0123456789")
    column = 0
    for letter in letters.upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return column, int(name[len(letters) :])


def _formulas(row: ElementTree.Element, line: int) -> dict[tuple[int, int], str | None]:
    """The stored value of each formula in a row, by its row and column. It is None if no value is stored."""
    values = {}
    for position, cell in enumerate(row, 1):
        if cell.find("{*}f") is not None:
            column = _cell_position(cell.attrib["r"])[0] if "r" in cell.attrib else position
            # A formula may well give empty text, and is then marked as text.
            values[line, column] = cell.findtext("{*}v") or ("" if cell.get("t") == "str" else None)
    return values


def read(archive: ZipFile, title: str) -> SheetMetadata:
    """Read the metadata of the sheet with this title."""
    metadata = SheetMetadata()
    if "xl/workbook.xml" not in archive.namelist():
        return metadata
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    path = _sheet_path(archive, book, title)
    if not _ANY_METADATA.search(archive.read(path)):
        return metadata
    formulas = {}
    line = 0
    for _, element in ElementTree.iterparse(archive.open(path)):
        tag = element.tag.rpartition("}")[2]
        if tag == "row":
            line = int(element.get("r", line + 1))
            formulas.update(_formulas(element, line))
            if element.get("hidden") in _TRUE:
                metadata.hidden_rows.add(line)
            element.clear()
        elif tag == "col" and element.get("hidden") in _TRUE:
            metadata.hidden_columns.append((int(element.attrib["min"]), int(element.attrib["max"])))
        elif tag == "mergeCell":
            corners = element.attrib["ref"].split(":")
            metadata.merged.append((*_cell_position(corners[0]), *_cell_position(corners[-1])))
    # Some writers store 0 for every formula, and ask Excel to compute them when it opens the file.
    postponed = any(rule.get("fullCalcOnLoad") in _TRUE for rule in book.iterfind("{*}calcPr"))
    placeholders = postponed and set(formulas.values()) == {"0"}
    metadata.uncomputed = [position for position, value in formulas.items() if value is None or placeholders]
    return metadata

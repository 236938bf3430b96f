"""Rows of text cells from a file: delimited text, a workbook, a web page or a zip archive."""

from __future__ import annotations

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from html.parser import HTMLParser
from pathlib import Path
from typing import Any, TypeAlias

from dss_opf import size_limits, text
from dss_opf.errors import InputError, did_you_mean, listing

# A row's line, and its cells up to the last that is filled.
Row: TypeAlias = tuple[int, list[str]]
# A lone column is read with the first, so that its decimal commas stay in their cells.
DELIMITERS = ";\t,|"
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def load(path: str | Path, mark: str) -> str | dict[str, list[Row]]:
    """A file's text, or else the rows of its sheets by their titles, with this decimal mark.

    `book.xlsx#Prices` stands for one sheet of a workbook.
    """
    name, sheet = str(path), None
    if "#" in Path(path).name and not os.path.exists(path):
        path, _, sheet = name.rpartition("#")
    data = text.read_bytes(path)
    if data.startswith(_OLD_WORKBOOK):
        raise _refusal(path, "is an .xls or protected workbook. Save it as plain .xlsx or CSV.")
    if data.startswith(_ZIP):
        try:
            unpacked = _unzipped(data, path, sheet, mark)
        except (InputError, MemoryError):
            raise
        except Exception:
            # Each layer of a damaged workbook fails with an error of its own kind.
            problem = "is not a readable .xlsx workbook or zip file. Save it again, or as CSV."
            raise _refusal(path, problem) from None
        if isinstance(unpacked, dict):
            return unpacked
        data = unpacked
    content = text.decode(data, path)[0]
    _check_rows(content.count("\n"), path)
    if content.lstrip().startswith("<") and "<table" in content.lower():
        page = _Page()
        page.feed(content)
        return {"": list(trimmed(enumerate(page.rows, 1)))}
    return content


def delimited(content: str, delimiter: str, name: str) -> Iterator[Row]:
    """The rows of delimited text that are not empty."""
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from trimmed((reader.line_num, cells) for cells in reader)
    except csv.Error:
        raise InputError(
            f"{name}, line {reader.line_num}: a cell runs on and on. Look for an unclosed quote.",
            file=name,
            line=reader.line_num,
        ) from None


def trimmed(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not empty, less their last empty cells and the spaces around cells."""
    for line, cells in rows:
        row = [cell.strip() for cell in cells]
        while row and not row[-1]:
            row.pop()
        if row:
            yield line, row


def _refusal(path: str | Path, problem: str) -> InputError:
    return InputError(text.for_terminal(f"{path}: {problem}"), file=str(path))


def _check_rows(count: int, path: str | Path) -> None:
    if count > size_limits.MAX_TABLE_ROWS:
        most = size_limits.MAX_TABLE_ROWS
        raise _refusal(path, f"has more than {most:,} rows, which is the limit. Split it.")


def _unzipped(
    data: bytes, path: str | Path, sheet: str | None, mark: str
) -> bytes | dict[str, list[Row]]:
    """A workbook's sheets, or the one file of an archive."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > size_limits.MAX_FILE_BYTES:
            most_mb = size_limits.MAX_FILE_BYTES / 1e6
            raise _refusal(path, f"unpacks to more than the limit of {most_mb:,.0f} MB. Split it.")
        names = [name for name in archive.namelist() if not re.search("/$|__MACOSX", name)]
        if len(names) == 1:
            return archive.read(names[0])
    if "[Content_Types].xml" not in names:
        raise _refusal(path, f"holds {listing(names)}. Unpack it, or save the table as CSV.")
    import openpyxl

    with warnings.catch_warnings():
        # It warns of styles and extensions that it does not know, which hold no values.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = {page.title.lower(): page for page in book.worksheets}
        if sheet is not None and sheet.lower() not in pages:
            titles = listing([page.title for page in pages.values()], 12)
            raise _refusal(
                path, f"has no sheet '{sheet}'.{did_you_mean(sheet, pages)} Name one of: {titles}."
            )
        shown = [page for page in pages.values() if page.sheet_state == "visible"]
        chosen = shown if sheet is None else [pages[sheet.lower()]]
        return {page.title: list(trimmed(_sheet_rows(page, path, mark))) for page in chosen}


def _sheet_rows(page: Any, path: str | Path, mark: str) -> Iterator[Row]:
    # Some programs record a wrong size for the sheet.
    page.reset_dimensions()
    for line, cells in enumerate(page.iter_rows(), 1):
        _check_rows(line, path)
        yield line, [_cell_text(cell.value, cell.number_format or "", mark) for cell in cells]


def _cell_text(value: Any, number_format: str, mark: str) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        percent = "%" in re.sub(r'"[^"]*"|\\.', "", number_format)
        return (f"{Decimal(repr(value)) * 100:f}%" if percent else repr(value)).replace(".", mark)
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    elif isinstance(value, datetime) and value.year == 1900:
        # 24:00 is kept as the first day of a workbook's calendar.
        value -= datetime(1899, 12, 31)
    # A workbook keeps times as fractions of a day, which miss the second by a little.
    if isinstance(value, timedelta):
        return str(timedelta(seconds=round(value.total_seconds())))
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return "" if value is None else str(value).replace("\xa0", " ")


class _Page(HTMLParser):
    """The rows of a web page's tables. Some sites give such a page the ending .xls."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self._in_cell = False

    def handle_starttag(self, tag: str, attrs: Any) -> None:
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th") and self.rows:
            self.rows[-1].append("")
        self._in_cell = tag != "tr" and (self._in_cell or tag in ("td", "th"))

    def handle_endtag(self, tag: str) -> None:
        self._in_cell = self._in_cell and tag not in ("td", "th", "tr")

    def handle_data(self, data: str) -> None:
        if self._in_cell and self.rows:
            self.rows[-1][-1] += data.replace("\xa0", " ")

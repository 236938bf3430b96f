"""Read setpoint, price and profile tables as spreadsheets save them, and study files."""

from __future__ import annotations

import csv
import io
import re
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dss_opf import size_limits, text
from dss_opf.errors import InputError, did_you_mean
from dss_opf.problem import table_dates, table_numbers
from dss_opf.problem.table_numbers import CellError

_HEADER_SEARCH_ROWS = 100
# A lone column is read with the first, so that its decimal commas stay in their cells.
_DELIMITERS = ";\t,|"
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_OTHER_SCALE = re.compile(r"(?<![a-z])[mg]?(wh?|var)(?![a-z])")


@dataclass(frozen=True)
class Table:
    """Text cells under lower-case headers. An error names the line that a cell came from."""

    name: str
    cells: dict[str, list[str]] = field(repr=False)
    # The line of the file, or the row of a DataFrame from 1, that each row came from.
    lines: list[int] = field(repr=False)
    is_file: bool = True
    # The decimal mark of the columns in which it is known, and the likely ones for others.
    marks: dict[str, str] = field(default_factory=dict, repr=False)
    likely_marks: str = ""
    dates: str | None = None
    # Warnings, such as a change of clock, which reading a column may add to.
    notes: list[str] = field(default_factory=list)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.cells)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def error(self, row: int, message: str, element: str | None = None) -> InputError:
        """An error about a row, counted from 0."""
        line = self.lines[row]
        message = f"{self.name}, {'line' if self.is_file else 'row'} {line}: {message}"
        file = self.name if self.is_file else None
        return InputError(text.for_terminal(message), file=file, line=line, element=element)

    def text(self, column: str) -> list[str]:
        """A column's cells, without spaces around them."""
        if column not in self.cells:
            message = (
                f"{self.name}: has no column '{column}', only {', '.join(self.cells)}. Add it."
            )
            raise InputError(text.for_terminal(message), file=self.name if self.is_file else None)
        return self.cells[column]

    def numbers(self, column: str, *, required: bool = False) -> np.ndarray:
        """A column's finite values. An empty cell is NaN, or an error if one is `required`."""
        cells = self.text(column)
        if required and "" in cells:
            raise self.error(cells.index(""), f"'{column}' is empty. Fill it in.")
        mark = self.marks.get(column)
        if mark == "." or (mark is None and self.likely_marks == "."):
            with suppress(ValueError):
                values = np.array([cell or "nan" for cell in cells], dtype=float)
                if np.sum(~np.isfinite(values)) == cells.count("") and "_" not in "".join(cells):
                    return values
        distinct = dict.fromkeys(cells)
        try:
            mark = mark or table_numbers.choose_mark(distinct, self._marks_shown())
            value_of = {cell: table_numbers.read_number(cell, mark) for cell in distinct}
        except CellError as error:
            raise self._cell_error(error, column, cells) from None
        return np.array([value_of[cell] for cell in cells], dtype=float)

    def timestamps(self, column: str, time_column: str | None = None) -> pd.DatetimeIndex:
        """A column's times, with no zone, all on the clock of the first row."""
        cells = self.text(column)
        if time_column:
            pairs = zip(cells, self.text(time_column), strict=True)
            cells = [f"{day} {time}".strip() for day, time in pairs]
        try:
            times, changes = table_dates.read_timestamps(cells, self.dates)
        except CellError as error:
            raise self._cell_error(error, column, cells) from None
        for row in changes:
            message = f"the jump to {cells[row]} was taken as a change of the clock."
            if (note := str(self.error(row, message))) not in self.notes:
                self.notes.append(note)
        return times

    def _marks_shown(self) -> Iterable[str]:
        sample = (cell for cells in self.cells.values() for cell in cells[:200])
        return table_numbers.marks_shown(sample) or self.likely_marks

    def _cell_error(self, error: CellError, column: str, cells: list[str]) -> InputError:
        return self.error(cells.index(error.cell), f"'{error.cell[:60]}' in '{column}' {error}")


def read_table(
    source: str | Path | pd.DataFrame,
    *,
    expected: Sequence[str],
    decimal: str | None = None,
    dates: str | None = None,
) -> Table:
    """Read a table whose header holds at least one of the `expected` lower-case names.

    A header such as "Price ($/kWh)" or "Time Stamp" becomes the expected name that it spells.
    `decimal` is "point" or "comma", and `dates` is "day-first" or "month-first".
    """
    for option, value, known in (
        ("decimal", decimal, tuple(table_numbers.MARKS)),
        ("dates", dates, table_dates.ORDERS),
    ):
        if value is not None and value not in known:
            raise InputError(f"--{option} is '{value}'. Use {' or '.join(known)}.")
    mark = table_numbers.MARKS[decimal] if decimal else None
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, expected, mark, dates)
    name = str(source)
    content = text.read_text(source)
    if content.count("\n") > size_limits.MAX_TABLE_ROWS:
        raise InputError(
            f"{name}: has more than {size_limits.MAX_TABLE_ROWS:,} rows, which is the limit. "
            "Split it.",
            file=name,
        )
    delimiter, header_line, header = find_header(content, name, expected)
    lines, rows = [], []
    for line, row in _rows(content, delimiter, name):
        if line <= header_line or row == header:
            continue
        if len(row) > len(header) or ("" in header and any(_unlabelled(header, row)[1:])):
            raise InputError(
                f"{name}, line {line}: has a cell with no header above it. Name every column, and "
                "quote any cell that holds the separator, such as a number with a decimal comma.",
                file=name,
                line=line,
            )
        lines.append(line)
        rows.append(row)
    cells = {
        column: [text.from_csv(row[at]) if at < len(row) else "" for row in rows]
        for at, column in _columns(header, expected, name)
    }
    # Where commas do not separate the cells, they may be decimal marks and points may not.
    likely = "." if delimiter == "," or len(header) == 1 else ""
    marks = dict.fromkeys(cells, mark) if mark else {}
    return Table(name, cells, lines, marks=marks, likely_marks=likely, dates=dates)


def _unlabelled(header: list[str], row: list[str]) -> list[str]:
    """A row's cells under empty headers. The first is always there, and may be a row number."""
    cells = [cell for label, cell in zip(header, row, strict=False) if not label]
    return ["", *cells] if header[0] else cells


def _from_frame(
    frame: pd.DataFrame, expected: Sequence[str], mark: str | None, dates: str | None
) -> Table:
    if any(name and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif isinstance(frame.index, pd.DatetimeIndex) and not frame.index.name:
        label = next((name for name in ("time", "timestamp") if name in expected), "time")
        if label not in frame.columns:
            frame = frame.rename_axis(label).reset_index()
    cells, marks = {}, {}
    for at, column in _columns([str(label) for label in frame.columns], expected, "The table"):
        values = frame.iloc[:, at]
        cells[column] = [
            "" if missing else text.from_csv(str(value).strip())
            for value, missing in zip(values.tolist(), values.isna().tolist(), strict=True)
        ]
        if pd.api.types.is_numeric_dtype(values) or mark:
            marks[column] = "." if pd.api.types.is_numeric_dtype(values) else mark or "."
    kept = [at for at, row in enumerate(zip(*cells.values(), strict=True)) if any(row)]
    cells = {column: [values[at] for at in kept] for column, values in cells.items()}
    return Table("The table", cells, [at + 1 for at in kept], False, marks, ".", dates)


def _rows(content: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is neither empty nor a comment, with its line, less its last empty cells."""
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            row = [cell.strip() for cell in cells]
            while row and not row[-1]:
                row.pop()
            # A spreadsheet's error values, such as #N/A, are not comments.
            if row and not (row[0].startswith("#") and not re.match("#([A-Z]{3}|N/A|#+$)", row[0])):
                yield reader.line_num, row
    except csv.Error:
        raise InputError(
            f"{name}, line {reader.line_num}: a cell runs on and on. Look for an unclosed quote.",
            file=name,
            line=reader.line_num,
        ) from None


def find_header(content: str, name: str, expected: Sequence[str]) -> tuple[str, int, list[str]]:
    """The delimiter, and the line and cells of the row that holds the most expected names."""
    wanted = {header_key(column) for column in expected}
    best: tuple[str, int, list[str]] | None = None
    best_score, seen = (1, 0), []
    for delimiter in _DELIMITERS:
        with suppress(InputError):
            for line, row in islice(_rows(content, delimiter, name), _HEADER_SEARCH_ROWS):
                score = len(wanted & {header_key(cell) for cell in row}), sum(map(bool, row))
                # A title may be the same word as the lone header below it.
                below_title = best and score == best_score and line > best[1] and score[1] == 1
                if score > best_score or below_title:
                    best, best_score = (delimiter, line, row), score
                seen += [cell.lower()[:40] for cell in row[:20]]
    if best:
        return best
    hint = next(filter(None, (did_you_mean(cell, expected) for cell in seen[:200])), "")
    problem = "has no header that we know" if seen else "is empty"
    raise InputError(
        f"{name}: {problem}. It needs a row that names its columns, "
        f"such as {', '.join(expected)}.{hint}",
        file=name,
    )


def header_key(label: str) -> str:
    return re.sub(r"[\s_\-:*]", "", _UNIT.sub("", label[:200].lower()))


def _columns(header: list[str], expected: Sequence[str], name: str) -> list[tuple[int, str]]:
    """The place and normal name of each column that has a header."""
    spelt = {header_key(column): column for column in expected}
    columns: dict[str, int] = {}
    for at, label in enumerate(header):
        lower = text.from_csv(label.strip()).lower()
        column = spelt.get(header_key(lower), lower)
        unit = _UNIT.search(lower[:200])
        if column != lower and unit and _OTHER_SCALE.search(unit[1]):
            problem = f"the column '{label}' is not in kW, kvar or kWh. Convert it."
        elif column in columns:
            problem = f"has two columns named '{column}'. Remove one."
        else:
            if column:
                columns[column] = at
            continue
        raise InputError(text.for_terminal(f"{name}: {problem}"), file=name)
    return [(at, column) for column, at in columns.items()]


def read_toml(path: str | Path) -> dict[str, Any]:
    """A TOML file, in any encoding that a script may have."""
    content = text.read_text(path)
    try:
        return tomllib.loads(content)
    except (RecursionError, ValueError) as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        problem = found[1] if found else str(error)[:100]
        line = int(found[2]) if found else content.rstrip().count("\n") + 1
        written = content.split("\n")[line - 1].strip()
    if re.search("[“”‘’„]", written):
        remedy = 'Use straight quotes (").'
    elif "\\" in written:
        remedy = "Write a path with / or between single quotes."
    elif re.search(r"=\s*-?\d+,\d", written):
        remedy = "Write numbers with a decimal point."
    elif "overwrite" in problem or "twice" in problem:
        remedy = "Give each key once."
    else:
        remedy = 'Write key = value, with "text" in quotes and true or false in lower case.'
    message = f"{path}, line {line}: not valid TOML ({problem}): {written[:80]}. {remedy}"
    raise InputError(text.for_terminal(message), file=str(path), line=line)

"""A table's cells as text, and its columns as numbers or times."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dss_opf import text
from dss_opf.errors import InputError
from dss_opf.tables import numbers
from dss_opf.tables.numbers import CellError

# Enough to tell what a column holds, without parsing every cell of a long table.
_SAMPLE_ROWS = 40


def without_unit(label: str) -> str:
    """A header in lower case, less the brackets at its end."""
    return re.sub(r"(\s*[(\[][^()\[\]]*[)\]])+$", "", label[:200].lower())


def header_key(label: str) -> str:
    """What is left of a header without its unit, its spaces and such marks."""
    return re.sub(r"[\s_\-:*]", "", without_unit(label))


def header_words(label: str) -> list[str]:
    """The words of a header in lower case: `hour` and `ending` for HourEnding."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label[:200]).lower())


@dataclass(frozen=True)
class Table:
    """Text cells under lower-case headers. An error names the line that a cell came from."""

    name: str
    cells: dict[str, list[str]] = field(repr=False)
    # Each column's header as it was written, with its unit.
    labels: dict[str, str] = field(repr=False)
    # The line of the file, or the row of a DataFrame from 1, that each row came from.
    lines: list[int] = field(repr=False)
    is_file: bool = True
    # The decimal mark of the columns in which it is known, and the likely ones for others.
    marks: dict[str, str] = field(default_factory=dict, repr=False)
    likely_marks: str = ""
    # The lines above the header and below the rows.
    remarks: Sequence[str] = field(default=(), repr=False)
    # What was assumed or passed over, which reading a column may add to.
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

    def refusal(self, message: str) -> InputError:
        """An error about the whole table."""
        return InputError(self.about(message), file=self.name if self.is_file else None)

    def about(self, message: str) -> str:
        """A message with the table's name before it."""
        return text.for_terminal(f"{self.name}: {message}")

    def take(self, rows: Iterable[int]) -> Table:
        """These rows alone. The notes are shared."""
        rows = list(rows)
        cells = {column: [each[row] for row in rows] for column, each in self.cells.items()}
        return replace(self, cells=cells, lines=[self.lines[row] for row in rows])

    def sample(self, column: str) -> list[str]:
        """Some of a column's filled cells, from all over it."""
        filled = [cell for cell in self.cells[column] if not numbers.is_missing(cell)]
        return filled[:: 1 + len(filled) // _SAMPLE_ROWS]

    def is_numeric(self, column: str) -> bool:
        """Whether most of a column's filled cells are numbers."""
        sample = self.sample(column)
        return 2 * sum(map(numbers.is_number, sample)) > len(sample)

    def text(self, column: str) -> list[str]:
        """A column's cells, without spaces around them."""
        if column not in self.cells:
            raise self.refusal(f"has no column '{column}', only {', '.join(self.cells)}. Add it.")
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
        with self.placing(column, cells):
            mark = mark or numbers.choose_mark(distinct, self._marks_shown())
            value_of = {cell: numbers.read_number(cell, mark) for cell in distinct}
        return np.array([value_of[cell] for cell in cells], dtype=float)

    @contextmanager
    def placing(self, column: str, cells: Sequence[str]) -> Iterator[None]:
        """Give the line and the column to an error about one of these cells, one for each row."""
        try:
            yield
        except CellError as error:
            message = f"'{error.cell[:60]}' in '{column}' {error}"
            raise self.error(cells.index(error.cell), message) from None

    def _marks_shown(self) -> Iterable[str]:
        sample = (cell for cells in self.cells.values() for cell in cells[:200])
        return numbers.marks_shown(sample) or self.likely_marks

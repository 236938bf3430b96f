"""Where a sheet's table is: its header, its row of units, and the rows that hold no data."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain, islice, takewhile, zip_longest

from dss_opf.tables import dates, numbers, units
from dss_opf.tables.sources import Row
from dss_opf.tables.table import header_key
from dss_opf.tables.time_columns import names_a_time

# Room for a download's preamble. Each separator is tried on these rows alone, not on the file.
HEADER_SEARCH_ROWS = 100
_TOTAL = re.compile(r"(grand |sub-?|daily |annual )?(totals?|sum|summe|gesamt)\W*", re.I)
_STATISTIC = re.compile(
    r"(daily |monthly )?(min(imum)?|max(imum)?|average|avg|mean|median|mittelwert|total.*|sum .*"
    r"|(off|on)?[- ]?peak( ?load)?( \d)?|base( ?load)?)\W*",
    re.I,
)


@dataclass(frozen=True)
class TableLayout:
    """A header with its units, the rows below it, and what else the sheet says."""

    header: list[str]
    rows: list[Row] = field(repr=False)
    remarks: list[str]
    totals: list[str]


def is_comment(row: list[str]) -> bool:
    # A spreadsheet's error values, such as #N/A, are not comments.
    return row[0].startswith(("#", "```")) and not re.match("#([A-Z]{3}|N/A|#+$)", row[0])


def is_statistic(label: str) -> bool:
    """Whether a row or a column with this label sums up others."""
    return bool(_TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label))


def head(rows: Iterable[Row]) -> list[Row]:
    """The rows among which a header may stand, and a few more."""
    return list(islice((row for row in rows if not is_comment(row[1])), HEADER_SEARCH_ROWS + 5))


@lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    return numbers.is_number(cell) or dates.kind_of(cell) is not None


def _is_words(row: list[str]) -> bool:
    return not any(map(_is_value, row)) and not all(map(numbers.is_missing, row))


def find_header(
    rows: list[Row], keys: Collection[str], timed: bool
) -> tuple[tuple[int, ...], int] | None:
    """How well the likeliest header fits, and its line.

    It is the row with the most of these `keys`. In a `timed` table it needs none of them, if
    times and numbers stand below it; a table that begins with a time has its header at line 0.
    """
    found: list[tuple[tuple[int, ...], int]] = []
    for at, (line, row) in enumerate(rows[:HEADER_SEARCH_ROWS]):
        named = len({header_key(cell) for cell in row} & {*keys})
        if not timed:
            filled = sum(map(bool, row))
            # A title may be the same word as the lone header below it.
            found += [((named, filled, line if filled == 1 else -line), line)] * bool(named)
            continue
        below = [cells for _, cells in rows[at + 1 : at + 8]]
        count = _continuations(row, below)
        width = max(map(len, [row, *below[:count]]))
        cells, below = [*row, *chain(*below[:count])], below[count:]
        named = len({*map(header_key, cells)} & {*keys}) + sum(map(names_a_time, cells))
        data = takewhile(lambda cells: not _is_words(cells), below)
        values = max((sum(map(_is_value, each[:width])) for each in data), default=0)
        # Columns may be named by numbers, as pandas names a Series that has no name.
        numbered = named > 1 or row == ["", "0"] or (below and _heads_times(row, below[0]))
        if (_is_words(row) or numbered) and (values or named):
            found.append(((values > 0, named, values, width, -line), line))
    if timed:
        # A small table of settings may stand above the real one, whose rows are wider.
        found = [
            (fit, line)
            for fit, line in found
            if not any(later > line and other[2] > fit[3] for other, later in found)
        ]
    if timed and rows and len(first := rows[0][1]) > 1 and dates.kind_of(first[0]):
        found.append(((True, 0, sum(map(_is_value, first)), 0, 0), 0))
    return max(found, default=None)


def _heads_times(row: list[str], below: list[str]) -> bool:
    kind = dates.kind_of(below[0])
    # The hours of one day may be headed by its date.
    of_a_day = kind == "time" and dates.kind_of(row[0]) == "date" and _is_words(row[1:])
    return of_a_day or (not _is_value(row[0]) and kind is not None)


def _continuations(header: list[str], below: list[list[str]]) -> int:
    """How many of the rows below a header belong to it: units, or a second level of names."""

    def continues(row: list[str]) -> bool:
        if _under_merged_cells(header, row):
            return True
        if len(row) > len(header) or any(map(numbers.is_number, row)):
            return False
        in_gaps = not any(upper and lower for upper, lower in zip(header, row, strict=False))
        # pandas puts the name of a level of columns, if it has one, above the index.
        repeats = not header[0] and len({*header}) < len(header)
        as_wide = len(row) == len(header) and (repeats or not row[0])
        index_name = len(row) == 1 and not header[0]
        second_level = _is_words(row) and (in_gaps or as_wide or index_name)
        return units.is_row_of_units(row) or second_level

    return len(list(takewhile(continues, below[:2])))


def _under_merged_cells(header: list[str], row: list[str]) -> bool:
    """Whether a row repeats its names under each name of a header, which spans several columns."""
    repeats = 0 < 2 * len({*row} - {""}) <= sum(map(bool, row))
    spans = len(row) > len(header) > 2 and "" in header
    return spans and repeats and not row[0] and _is_words(row)


def arrange(rows: Iterable[Row], header_line: int, timed: bool) -> TableLayout:
    """Split a sheet at its header."""
    header: list[str] = []
    body, remarks = [], []
    for line, row in rows:
        if line < header_line or is_comment(row):
            remarks.append(" ".join(row))
        elif line == header_line:
            header = row
        elif row != header:
            body.append((line, row))
    return below_header(header or [""] * len(body[0][1]), body, remarks, timed)


def below_header(
    header: list[str], body: list[Row], remarks: list[str], timed: bool
) -> TableLayout:
    """Take units into the header, and set totals and closing remarks aside."""
    count = _continuations(header, [row for _, row in body[:2]])
    for _, row in body[:count]:
        if _under_merged_cells(header, row):
            above = ""
            header = [above := upper or above for upper, _ in zip_longest(header, row)]
        form = "{} ({})" if units.is_row_of_units(row) else "{} {}"
        header = [
            form.format(upper, lower.strip("()[]") if "(" in form else lower).strip()
            if lower.strip("-")
            else upper
            for upper, lower in zip_longest(header, row, fillvalue="")
        ]
    body = body[count:]
    data = [row for _, row in body[:HEADER_SEARCH_ROWS] if not _is_words(row)]
    first = next((row for row in data if not (timed and is_statistic(row[0]))), [])
    if timed and len(first) > 1:
        # A closing remark has words where the rows have a value, or no other cell.
        while _is_words(last := body[-1][1]) and (len(last) == 1 or _is_value(first[0])):
            remarks.append(" ".join(body.pop()[1]))
    totals = dict(_totals(header, body, first))
    if timed and first and (dates.kind_of(first[0]) or names_a_time(header[0])):
        totals = dict(_without_a_time(body)) | totals
    return TableLayout(
        header, [row for row in body if row[0] not in totals], remarks, [*totals.values()]
    )


def _totals(header: list[str], body: list[Row], first: list[str]) -> Iterator[tuple[int, str]]:
    """The line and label of each row that sums up others.

    In a column of names only the last row may be one, and Peak or Max is a name like any other.
    """
    tops = enumerate(zip(header[:3], first, strict=False))
    of_values = [at for at, (name, cell) in tops if _is_value(cell) or not (cell or name)]
    for line, row in body:
        labels = [cell for at in of_values if at < len(row) and (cell := row[at])[:1].isalpha()]
        label = next((c for c in labels if is_statistic(c)), None)
        if label is None and line == body[-1][0] and _TOTAL.fullmatch(row[0]):
            label = row[0]
        if label:
            yield line, label


def _without_a_time(body: list[Row]) -> Iterator[tuple[int, str]]:
    """The line and label of the last few rows, if they alone have no time in the first column."""
    timeless = [(line, row) for line, row in body if not re.search(r"\d", row[0])]
    if len(timeless) <= min(len(body) / 3, 9) and timeless == body[len(body) - len(timeless) :]:
        for line, row in timeless:
            if not any(map(dates.kind_of, row)) and not dates.month_number(row[0]):
                yield line, row[0] or f"line {line}"


def record_section(rows: Iterable[Row], keys: Collection[str]) -> list[Row]:
    """From records marked I or H (header) and D (data), the table with the most `keys`."""
    sections: dict[tuple[str, ...], list[Row]] = {}
    # After an I, three cells name the table. A second H gives the columns' types.
    named = False
    for line, row in rows:
        named = named or row[0] == "I"
        if named and row[0] in ("I", "D") and len(row) > 4:
            sections.setdefault(tuple(row[1:4]), []).append((line, row[4:]))
        elif not named and row[0] == ("D" if sections else "H") and len(row) > 1:
            sections.setdefault((), []).append((line, row[1:]))
    return max(
        sections.values(),
        key=lambda section: len({*map(header_key, section[0][1])} & {*keys}),
        default=[],
    )


def has_records(rows: list[Row]) -> bool:
    """Whether a sheet is made of the records of AEMO (C, I, D) or ISO New England (C, H, D, T)."""
    marks = {row[0] for _, row in rows}
    return {*"ID"} <= marks <= {*"CID"} or {*"CHD"} <= marks <= {*"CHDT"}

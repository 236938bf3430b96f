"""Read a table from a file or a DataFrame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dss_opf import text
from dss_opf.errors import InputError, did_you_mean, listing
from dss_opf.notes import Caveat
from dss_opf.tables import dates, layout, numbers, sources
from dss_opf.tables.layout import TableLayout
from dss_opf.tables.sources import Row
from dss_opf.tables.table import Table, header_key

# OMIE's files of prices have a title in place of a header.
_OMIE_TITLE, _OMIE_HEADER = "MARGINALPDBC;", "year;month;day;period;PT (EUR/MWh);ES (EUR/MWh)"


def read_table(
    source: str | Path | pd.DataFrame,
    *,
    expected: Sequence[str],
    decimal: str | None = None,
    timed: bool = False,
) -> Table:
    """Read a table whose header holds one of the `expected` lower-case names, or a `timed` one.

    A header such as "Price ($/kWh)" becomes the expected name that it spells. A `timed` table is
    found by its times and numbers, whatever its header. `decimal` is "point" or "comma".
    """
    if decimal is not None and decimal not in numbers.MARKS:
        raise InputError(f"--decimal is '{decimal}'. Use {' or '.join(numbers.MARKS)}.")
    mark = numbers.MARKS[decimal] if decimal else None
    table = Table("The table", {}, {}, [], is_file=False, likely_marks=mark or ".")
    if isinstance(source, pd.DataFrame):
        found = _from_frame(source, mark or ".", timed)
    else:
        table = replace(table, name=str(source), is_file=True)
        content = sources.load(source, mark or ".")
        if isinstance(content, str):
            delimiter, found = _from_text(content, table, expected, timed)
            # Where commas do not separate the cells, they may be decimal marks and points may not.
            if delimiter != "," and len(found.header) > 1:
                table = replace(table, likely_marks="")
        else:
            found = _from_sheets(content, table, expected, timed)
            table = replace(table, likely_marks="") if "" in content else table
    if found.totals:
        labels = listing(dict.fromkeys(found.totals))
        table.notes.append(table.about(f"these rows sum up others, and are left out: {labels}."))
    table = _filled(table, found, expected)
    return replace(table, marks=dict.fromkeys(table.cells, mark)) if mark else table


def _from_text(
    content: str, table: Table, expected: Sequence[str], timed: bool
) -> tuple[str, TableLayout]:
    keys, heads = {*map(header_key, expected)}, {}
    if content.startswith(_OMIE_TITLE):
        content = content.replace(_OMIE_TITLE, _OMIE_HEADER)
    for delimiter in sources.DELIMITERS:
        with suppress(InputError):
            heads[delimiter] = layout.head(sources.delimited(content, delimiter, table.name))
    for delimiter in (each for each, rows in heads.items() if layout.has_records(rows)):
        if rows := layout.record_section(sources.delimited(content, delimiter, table.name), keys):
            return delimiter, layout.arrange(rows, rows[0][0], timed)
    found = {
        d: best for d, rows in heads.items() if (best := layout.find_header(rows, keys, timed))
    }
    if not found:
        raise _no_header(table, heads.values(), expected)
    delimiter = max(found, key=lambda each: found[each][0])
    every_row = sources.delimited(content, delimiter, table.name)
    return delimiter, layout.arrange(every_row, found[delimiter][1], timed)


def _from_sheets(
    sheets: dict[str, list[Row]], table: Table, expected: Sequence[str], timed: bool
) -> TableLayout:
    """The one sheet with such a table, or all of them where they continue each other."""
    keys = {*map(header_key, expected)}
    found = {
        title: layout.arrange(rows, best[1], timed)
        for title, rows in sheets.items()
        if (best := layout.find_header(layout.head(rows), keys, timed))
    }
    if not found:
        raise _no_header(table, [layout.head(rows) for rows in sheets.values()], expected)
    found = {title: each for title, each in found.items() if each.rows} or found
    named = {title: each for title, each in found.items() if keys & {*map(header_key, each.header)}}
    title, first = next(iter((named or found).items()))
    if len(found) == 1:
        return first
    remedy = f"as in {Path(table.name).name}#{title}"
    if len(named) == 1:
        message = f"only the sheet {title} is read. To read another, name it, {remedy}."
        table.notes.append(Caveat(table.about(message)))
        return first
    found = named or found
    rows = [row for each in found.values() for row in each.rows]
    # Sheets that begin alike are alternatives. Others may be the months of a year.
    apart = len({each.rows[0][1][0] for each in found.values() if each.rows}) == len(found)
    dated = timed and apart and dates.kind_of(first.rows[0][1][0]) == "date"
    if not dated or any(each.header != first.header for each in found.values()):
        raise table.refusal(f"has tables in the sheets {listing(found, 12)}. Name one, {remedy}.")
    table.notes.append(table.about(f"the sheets {listing(found)} are read as one table."))
    return replace(first, rows=rows)


def _no_header(table: Table, heads: Collection[list[Row]], expected: Sequence[str]) -> InputError:
    seen = [cell.lower()[:40] for rows in heads for _, row in rows for cell in row[:20]]
    hint = next(filter(None, (did_you_mean(cell, expected) for cell in seen[:200])), "")
    problem = "has no header that we know" if seen else "is empty"
    return table.refusal(
        f"{problem}. It needs a row that names its columns, such as {listing(expected)}.{hint}"
    )


def _from_frame(frame: pd.DataFrame, mark: str, timed: bool) -> TableLayout:
    """A DataFrame as text, with any index but row numbers as its first columns."""
    parts = [
        (label, values)
        for at, label in enumerate(frame.index.names)
        if label not in frame.columns.tolist()
        and (values := frame.index.get_level_values(at)) is not None
        and (label is not None or not isinstance(values, pd.RangeIndex))
    ]
    parts += [(label, frame.iloc[:, at]) for at, label in enumerate(frame.columns)]

    def spelt(value: object) -> str:
        return str(value).replace(".", mark) if isinstance(value, float) else str(value)

    header = [
        " ".join(map(str, label))
        if isinstance(label, tuple)
        else ""
        if label is None
        else str(label)
        for label, _ in parts
    ]
    # These are pandas' own names for columns that a file left unnamed.
    header = ["" if label.startswith("Unnamed: ") else label for label in header]
    columns = [
        ["" if gap else spelt(v) for v, gap in zip(values.tolist(), values.isna(), strict=True)]
        for _, values in parts
    ]
    rows = sources.trimmed((at, list(row)) for at, row in enumerate(zip(*columns, strict=True), 1))
    return layout.below_header(header, list(rows), [], timed)


def _filled(table: Table, found: TableLayout, expected: Sequence[str]) -> Table:
    """The table with its columns, each under its normal name."""
    header, lines = found.header, [line for line, _ in found.rows]
    table = replace(table, lines=lines, remarks=found.remarks)
    # An index, which pandas leaves unnamed, comes before the named columns.
    named_from = next((at for at, label in enumerate(header) if label), len(header))
    gaps = [at for at in range(named_from, len(header)) if not header[at]] * table.is_file
    for number, (_, row) in enumerate(found.rows):
        if len(row) > len(header) or any(at < len(row) and row[at] for at in gaps):
            raise table.error(
                number,
                "has a cell with no header above it. Name every column, and quote any cell that "
                "holds the separator, such as a number with a decimal comma.",
            )
    labels = [text.from_csv(" ".join(numbers.usual_width(label).split())) for label in header]
    spelt = {header_key(column): column for column in expected}
    names = [spelt.get(header_key(label), label.lower()) for label in labels]
    counts = Counter(names)
    for at, (label, name) in enumerate(zip(labels, names, strict=True)):
        cells = [text.from_csv(row[at]) if at < len(row) else "" for _, row in found.rows]
        if not label and (not any(cells) or (len(header) > at + 1 and _are_row_numbers(cells))):
            continue
        label = label or f"column {at + 1}"
        # Two columns that differ only in their units keep them in their names.
        name = name if name and counts[name] == 1 else label.lower()
        if name in table:
            raise table.refusal(f"has two columns named '{name}'. Remove one.")
        table.cells[name], table.labels[name] = cells, label
    return table


def _are_row_numbers(cells: list[str]) -> bool:
    """Whole numbers, unless they rise evenly by more than one, as a count of minutes does."""
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 8 for cell in cells):
        return False
    rises = set(np.diff(np.array(cells, int)).tolist())
    return len(rises) != 1 or len(cells) < 3 or min(rises) <= 1

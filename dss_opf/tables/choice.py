"""Choose among a table's columns, and among the series that a long table interleaves."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence

from dss_opf.errors import listing
from dss_opf.tables.table import Table, header_key
from dss_opf.tables.time_columns import TimeColumns

# An hour of five-minute rows may come twice for a change of the clock alone.
_REPEATS_BY_THE_CLOCK = 12
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)(\w*day)?", re.I)


def matching(wanted: str, names: Collection[str]) -> list[str]:
    """The names that are `wanted`, in any case; or else, less their units; or else that hold it."""
    lower = wanted.strip().lower()
    inside = re.compile(rf"(?<![^\W_]){re.escape(lower)}(?![^\W_])")
    return (
        [name for name in names if name.lower() == lower]
        or [name for name in names if header_key(name) == re.sub(r"[\s_\-:]", "", lower)]
        or [name for name in names if lower and inside.search(name.lower())]
    )


def quoted(names: Collection[str]) -> str:
    return listing([f"'{name}'" for name in names], 12)


def choose_column(table: Table, wanted: str, among: Sequence[str], option: str) -> str:
    """The one column whose header is, or holds, what an option names."""
    column_of = {table.labels[name]: name for name in among}
    found = matching(wanted, column_of)
    if len(found) != 1:
        problem = "fits several columns" if found else "is none of its columns"
        raise table.refusal(
            f"{option} '{wanted}' {problem}. Name one of {quoted(found or column_of)}."
        )
    return column_of[found[0]]


def rows_with(table: Table, wanted: str, among: Sequence[str]) -> Table | None:
    """The rows in which one of these columns has this value, if any."""
    values = {cell: name for name in reversed(among) for cell in dict.fromkeys(table.text(name))}
    found = matching(wanted, values)
    if not found:
        return None
    cells = table.text(values[found[0]])
    kept = set(found)
    return table.take(row for row, cell in enumerate(cells) if cell in kept)


def interleaved_by(table: Table, times: TimeColumns, among: Sequence[str]) -> str | None:
    """The column that tells apart the rows of one time, where there are several."""
    when = list(zip(*map(table.text, times.used), strict=True))
    repeats = sum(count > 1 for count in Counter(when).values())
    distinct = len(set(when))
    if not repeats or (repeats <= _REPEATS_BY_THE_CLOCK and repeats < distinct):
        return None
    # Times of day run on from Monday to Tuesday, and a remark on some rows is no zone.
    among = [name for name in among if not all(map(_WEEKDAY.fullmatch, {*table.text(name)}))]
    among = [name for name in among if "" not in table.text(name) or len({*table.text(name)}) > 2]
    apart = {name: len(set(zip(when, table.text(name), strict=True))) for name in among}
    named = [name for name in among if apart[name] > distinct and not table.is_numeric(name)]
    numbered = [name for name in among if apart[name] == len(table) >= 2 * len({*table.text(name)})]
    return max(named or numbered, key=lambda name: apart[name], default=None)

"""Bring a table that was laid out for the eye into one row for each time, with its time in full."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from dss_opf.tables import dates, layout, numbers
from dss_opf.tables.dates import DAY_S, HOUR_S
from dss_opf.tables.table import Table, header_key
from dss_opf.tables.time_columns import count_named, is_end

_NUMBERED = re.compile(r"(he|h|hr|hour|hourending|sp|period|interval)?(\d{1,3})[abx]?")
_BOUND = re.compile(r"(hour|time)?(from|to|start|end|begin|von|bis)(hour|time)?")
_CLOCK = re.compile(r"t|time(ofday)?|(uhr)?zeit")
# The hours of the day on which clocks go forward.
_FEWEST_IN_A_DAY = 23


def reshaped(table: Table) -> Table:
    """The table with a row for each time, a date in each row, and its clock as hh:mm:ss."""
    table = _unpivoted(table)
    cells = {name: _dates_filled_down(column) for name, column in table.cells.items()}
    return replace(table, cells=cells | _clocks(table))


def _unpivoted(table: Table) -> Table:
    """Rows of whole days, with a column for each time of day, as one column `value`."""
    header, times = "time", {n: n for n in table.columns if dates.kind_of(n) == "time"}
    if len(times) < _FEWEST_IN_A_DAY:
        found = {n: m for n in table.columns if (m := _NUMBERED.fullmatch(header_key(n)))}
        header, times = "interval", {name: match[2] for name, match in found.items()}
    others = [n for n in table.columns if n not in times and not layout.is_statistic(n)]
    # Beside a time of day, numbered columns are buses or meters.
    firsts = [table.text(name)[0] for name in others]
    timed = any(re.search(r"[1-9]\d?:\d\d|:[1-5]\d", c) for n in others for c in table.text(n)[:3])
    timed = timed or any(count_named(name) in ("hour", "interval", "step") for name in others)
    if len(times) < _FEWEST_IN_A_DAY or timed or "date" not in map(dates.kind_of, firsts):
        return table
    # The hour that only the longest day has is empty on the others.
    filled = [(row, n) for row in range(len(table)) for n in times if table.text(n)[row]]
    long = replace(table, cells={n: table.text(n) for n in others}).take(row for row, _ in filled)
    added = {
        f"{header} of day": [times[name] for _, name in filled],
        "value (of each time)": [table.text(name)[row] for row, name in filled],
    }
    labels = {name: table.labels[name] for name in others}
    labels |= dict(zip(added, (header, "value"), strict=True))
    table.notes.append(table.about("each row is read as a day, with a column for each time."))
    return replace(long, cells=long.cells | added, labels=labels)


def _dates_filled_down(cells: list[str]) -> list[str]:
    """A date may stand only in the first row of its day, as merged cells leave it."""
    if 2 * cells.count("") < len(cells) or dates.kind_of(cells[0]) != "date":
        return cells
    above = ""
    return [above := cell or above for cell in cells]


def _clocks(table: Table) -> dict[str, list[str]]:
    """The columns that give the time of day as plain numbers, where their range shows the unit."""
    bounds = [name for name in table.columns if _BOUND.fullmatch(header_key(name))]
    bounds *= {is_end(name) for name in bounds} == {True, False}
    alone = [name for name in table.columns if _CLOCK.fullmatch(header_key(name))]
    clocks = {}
    for name in (*bounds, *alone):
        cells = table.text(name)
        if count_named(name) not in (None, "hour") or not all(map(numbers.is_number, {*cells})):
            continue
        values = table.numbers(name)
        if name in bounds and 0 <= values.min() <= values.max() <= 24:
            seconds = values * HOUR_S
        elif count_named(name) or (seconds := _of_a_day_s(values, cells)) is None:
            continue
        whole = np.round(seconds).astype(int).tolist()
        clocks[name] = [f"{s // HOUR_S}:{s // 60 % 60:02}:{s % 60:02}" for s in whole]
    return clocks


def _of_a_day_s(values: np.ndarray, cells: list[str]) -> np.ndarray | None:
    """Seconds, from 1330 for half past one, or from numbers that fill a day in some unit."""
    distinct = np.unique(values)
    if distinct[0] < 0 or len(distinct) < 2:
        return None
    padded = all(re.fullmatch(r"\d{4}", cell) for cell in cells) and distinct[0] < 1000
    on_a_clock = distinct[-1] <= 2400 and (distinct % 100 < 60).all() and not (distinct % 1).any()
    if on_a_clock and (padded or distinct[-1] >= 2300):
        return values // 100 * HOUR_S + values % 100 * 60
    end = distinct[-1] + (distinct[1] if distinct[0] == 0 else 0)
    for unit_s in (DAY_S, HOUR_S, 60, 1):
        if len(distinct) >= _FEWEST_IN_A_DAY and abs(end * unit_s - DAY_S) < 30:
            return np.round(values * unit_s / 60) * 60 if unit_s > 60 else values * unit_s
    return None

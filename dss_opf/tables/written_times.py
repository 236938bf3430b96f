"""The beginning of each row on the clock that it was written by, from a table's time columns."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.notes import Caveat
from dss_opf.tables import dates, zones
from dss_opf.tables.counted_times import (
    HALF_HOURS,
    UNITS_S,
    as_one_year,
    days_counted,
    usual_gap_s,
    with_counts,
)
from dss_opf.tables.dates import DAY_S, HOUR_S, Stamps
from dss_opf.tables.table import Table, header_key
from dss_opf.tables.time_columns import TimeColumns, is_end


@dataclass(frozen=True)
class Hints:
    """What is known of a table's times from outside it."""

    order: str | None = None  # of day and month
    likely_order: str | None = None
    ending: bool | None = None  # whether a time is its interval's end
    zone: tzinfo | None = None  # of times that name none
    clock: tzinfo | None = None  # the zone to show all times in
    origin_s: float = 0.0  # where a count of hours is expected to begin


@dataclass(frozen=True, eq=False)
class Written:
    """Rows from the earliest on, as far as their order shows that."""

    rows: ndarray
    calendar: str
    wall_s: ndarray
    utc_offset_s: ndarray | None = None
    length_s: ndarray | None = None  # where the table says when each row ends
    repeated: ndarray | None = None  # where it marks an hour that comes twice
    zone: tzinfo | None = None
    interval_s: float | None = None  # where the kind of column settles it
    late_s: float = 0.0  # how long after its beginning each row was stamped

    def take(self, places: ndarray) -> Written:
        arrays = {k: v[places] for k, v in vars(self).items() if isinstance(v, ndarray)}
        return replace(self, **arrays)


def read_written(table: Table, columns: TimeColumns, hints: Hints) -> Written:
    """Read the time columns, and go from the ends of intervals to their beginnings."""
    counts, rows = columns.counts, np.arange(len(table))
    halves = any(header_key(name) in HALF_HOURS for name in counts.values())
    if not (columns.date or columns.time or halves or counts.keys() & {"day", *UNITS_S}):
        steps = table.numbers(next(iter(counts.values())), required=True)
        return Written(rows, "steps", steps, interval_s=1.0)
    stamps, length_s = _stamps(table, columns, hints)
    stamps = as_one_year(stamps)
    finest = (counts.get("hour"), counts.get("minute"), columns.time, *columns.used)
    labels = [table.labels[name] for name in finest if name]
    ending = is_end(labels[0]) if hints.ending is None else hints.ending
    interval_s = None
    if counts.keys() & {*UNITS_S, "interval"}:
        stamps, ending, interval_s = with_counts(
            table, columns, stamps, ending, hints.zone, hints.origin_s
        )
    elif "day" in counts and not columns.time:
        interval_s, ending = DAY_S, False
    zone = zones.named_in(" ".join([*labels, stamps.zones, _zone_cells(table, columns)]))
    written = Written(
        rows,
        stamps.calendar,
        stamps.wall_s,
        stamps.utc_offset_s,
        length_s,
        _flagged(table, columns),
        zone or _zone_in_remarks(table, labels[0]) or hints.zone,
        interval_s if len(table) == 1 else None,
    )
    if columns.utc:
        utc_s = _read(table, columns.utc, table.text(columns.utc), hints).wall_s
        written = replace(written, utc_offset_s=written.wall_s - utc_s)
    written = _earliest_first(written, by_time_of_day=bool(columns.time) and "day" not in counts)
    if length_s is not None:
        return written
    gap_s = usual_gap_s(np.diff(np.unique(written.wall_s))) or interval_s or 0.0
    if ending is None and (ending := _fills_days_by_its_ends(written, gap_s)):
        message = (
            "its times run from just after midnight to midnight, so each is taken as the end of "
            "its interval. If it is the beginning, give --timestamps start."
        )
        table.notes.append(Caveat(table.about(message)))
    if not ending:
        return written
    if written.calendar == "dated" and (own_s := _lengths_before(written)) is not None:
        return replace(written, wall_s=written.wall_s - own_s, length_s=own_s)
    return replace(written, wall_s=written.wall_s - gap_s, late_s=gap_s)


def _lengths_before(written: Written) -> ndarray | None:
    """Each row's length, if rows that are stamped by their ends go over once to shorter ones."""
    gaps = np.diff(written.wall_s)
    turns = np.flatnonzero(np.diff(gaps))
    if len(turns) != 1 or turns[0] < 1 or not 0 < gaps[-1] < gaps[0] or gaps[0] % gaps[-1]:
        return None
    return np.append(gaps[0], gaps)


def _read(table: Table, column: str, cells: list[str], hints: Hints) -> Stamps:
    with table.placing(column, cells):
        return dates.read_stamps(cells, hints.order, hints.likely_order)


def _stamps(table: Table, columns: TimeColumns, hints: Hints) -> tuple[Stamps, ndarray | None]:
    """What the columns of dates and times give, and each row's length if they say that."""
    zeros = np.zeros(len(table))
    stamps, ends = Stamps(zeros, zeros, None, "clock", ""), None
    if "day" in columns.counts:
        stamps = days_counted(table, columns.counts)
    for column in filter(None, (columns.date, columns.time)):
        with table.placing(column, table.text(column)):
            starts, ends = dates.split_ranges(table.text(column))
        read = _read(table, column, starts, hints)
        if column == columns.time and read.calendar == "clock":
            day_s = stamps.wall_s - stamps.wall_s % DAY_S
            offsets = read.utc_offset_s if read.utc_offset_s is not None else stamps.utc_offset_s
            read = read._replace(day_s=day_s, calendar=stamps.calendar, utc_offset_s=offsets)
        stamps = read
    if ends is None and columns.end:
        ends = table.text(columns.end)
    # Whether a range of whole days takes in its last day is anybody's guess.
    if ends is None or "" in ends or not (stamps.time_s.any() or ":" in ends[0]):
        return stamps, None
    until = _read(table, columns.end or columns.used[-1], ends, hints)
    length_s = until.wall_s - stamps.wall_s
    if until.calendar == "clock":
        return stamps, DAY_S - (-length_s) % DAY_S
    if until.utc_offset_s is not None and stamps.utc_offset_s is not None:
        length_s -= until.utc_offset_s - stamps.utc_offset_s
    return stamps, length_s


def _zone_cells(table: Table, columns: TimeColumns) -> str:
    return " ".join(set(table.text(columns.flag))) if columns.flag else ""


def _zone_in_remarks(table: Table, label: str) -> tzinfo | None:
    remarks = "\n".join(table.remarks).lower()
    for words in (f"{re.escape(label.lower())} in ", r"(?:times|timestamps|time ?zone)\W+"):
        if found := re.search(rf"\b{words}(?:are )?(?:given )?(?:in )?([\w/+:-]+)", remarks):
            return zones.named_in(found[1])
    return UTC if "pvgis" in remarks else None


def _flagged(table: Table, columns: TimeColumns) -> ndarray | None:
    """The rows of a repeated hour. A flag that is set all summer marks something else."""
    if not columns.flag:
        return None
    flags = np.array(
        [cell.lower() in ("y", "yes", "true", "1") for cell in table.text(columns.flag)]
    )
    twice = pd.MultiIndex.from_arrays([table.text(n) for n in columns.used]).duplicated(keep=False)
    return flags if twice[flags].all() else None


def _earliest_first(written: Written, by_time_of_day: bool) -> Written:
    """Turn a table that begins with its latest row. Times of day alone run on past midnight."""
    runs_on = by_time_of_day and written.calendar == "clock"
    gaps = np.diff(written.wall_s)
    if np.sum(gaps < 0) > np.sum(gaps > 0) and not (runs_on and (gaps < -DAY_S / 2).all()):
        written, gaps = written.take(np.arange(len(gaps), -1, -1)), -gaps[::-1]
    if runs_on:
        days = np.append(0, np.cumsum(gaps < (0 if written.length_s is not None else -DAY_S / 2)))
        return replace(written, wall_s=written.wall_s + DAY_S * days)
    # The midnight that ends a day may be written under that day's date.
    closing = np.append(False, gaps == usual_gap_s(gaps) - DAY_S) & (written.wall_s % DAY_S == 0)
    if closing.any() and (np.diff(wall_s := written.wall_s + DAY_S * closing) >= -HOUR_S).all():
        written, gaps = replace(written, wall_s=wall_s), np.diff(wall_s)
    if written.calendar == "yearless":
        # A table with no year may run from December into January.
        years = np.append(0, np.cumsum(gaps < -360 * DAY_S))
        return replace(written, wall_s=written.wall_s + 365 * DAY_S * years)
    return written


def _fills_days_by_its_ends(written: Written, gap_s: float) -> bool:
    first_s, last_s = written.wall_s.min(), written.wall_s.max()
    # Whole hours with an offset may as well be a day of another zone.
    doubtful = gap_s >= HOUR_S and written.utc_offset_s is not None
    fills = 0 < gap_s <= HOUR_S and first_s % DAY_S == gap_s and last_s % DAY_S == 0
    return bool(fills and not doubtful)

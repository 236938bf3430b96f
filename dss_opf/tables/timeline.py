"""When each of a table's rows begins, and how long it holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf import size_limits
from dss_opf.notes import Caveat
from dss_opf.tables import zones
from dss_opf.tables.counted_times import usual_gap_s
from dss_opf.tables.dates import DAY_S, HOUR_S
from dss_opf.tables.table import Table
from dss_opf.tables.time_columns import TimeColumns
from dss_opf.tables.written_times import Hints, Written, read_written

# Gaps are equal within this share, since a spreadsheet rounds a third of an hour.
_SAME_SHARE = 0.04
# Clocks change between midnight and this hour of the night.
_LATEST_CHANGE_S = 4 * HOUR_S


@dataclass(frozen=True, eq=False)
class Timeline:
    """Intervals of one length that follow each other."""

    rows: ndarray  # the table's row for each interval
    # "dated", "yearless" (month and day), "clock" (counted from an hour 0) or "steps"
    calendar: str
    interval_s: float | None  # None where a row is a step
    wall_s: ndarray  # each beginning on the table's own clock, from 1970 or from hour 0
    utc_offset_s: ndarray | None = None


def read_timeline(table: Table, columns: TimeColumns, hints: Hints, blank: ndarray) -> Timeline:
    """Put the rows in order of time. Those that are `blank` may be left out: see `_filled`."""
    if not columns.used:
        return Timeline(np.arange(len(table)), "steps", None, np.zeros(len(table)))
    written = _filled(table, read_written(table, columns, hints), blank)
    moved_s = _utc_offsets_s(table, columns, written)
    elapsed_s = written.wall_s - moved_s
    order = np.argsort(elapsed_s, kind="stable")
    written, moved_s = written.take(order), moved_s[order]
    counts, interval_s = _spacing(table, columns, written, moved_s)
    rows, moved_s = np.repeat(written.rows, counts), np.repeat(moved_s, counts)
    if written.calendar == "steps":
        if written.wall_s[0] not in (0, 1):
            message = (
                f"'{columns.used[0]}' begins at {written.wall_s[0]:g}. Add the rows before it."
            )
            raise table.error(int(rows[0]), message)
        return Timeline(rows, "steps", None, np.zeros(len(rows)))
    utc_s = elapsed_s[order[0]] + np.arange(len(rows)) * (interval_s or 0)
    known = written.calendar == "dated" and (written.zone or written.utc_offset_s is not None)
    if known and hints.clock and hints.clock != written.zone:
        moved_s = zones.offsets_at(utc_s, hints.clock)
    elif written.zone and hints.clock and not zones.agree(hints.clock, written.zone):
        message = f"its times are in {written.zone}, and with no year --timezone cannot move them."
        table.notes.append(Caveat(table.about(message)))
    return Timeline(rows, written.calendar, interval_s, utc_s + moved_s, moved_s if known else None)


def _filled(table: Table, written: Written, blank: ndarray) -> Written:
    """Less the blank rows of an hour that the clock skips, and of times not yet published."""
    blank = blank[written.rows]
    if written.calendar != "dated" or blank.all() or not blank.any():
        return written
    late = written.wall_s > written.wall_s[~blank].max()
    if late.any():
        line = table.lines[written.rows[late][0]]
        message = f"its last {late.sum():,} times have no values (line {line}), and are left out."
        table.notes.append(Caveat(table.about(message)))
    kept = ~late
    for at in np.flatnonzero(blank & kept)[:200]:
        kept[at] = not zones.changes_by(HOUR_S, written.wall_s[at], written.zone)
    return written.take(np.flatnonzero(kept))


def _utc_offsets_s(table: Table, columns: TimeColumns, written: Written) -> ndarray:
    """Each row's UTC offset, or where the zone is not known, how far its clock has been moved."""
    wall_s = written.wall_s
    if written.utc_offset_s is not None:
        return written.utc_offset_s
    if written.calendar != "dated":
        return np.zeros(len(wall_s))
    repeated = written.repeated
    if repeated is None or not repeated.any():
        repeated = pd.Index(wall_s).duplicated()
    moved_s = zones.clock_changes_s(wall_s, repeated, written.zone, written.late_s)
    order = np.argsort(wall_s - moved_s, kind="stable")
    if written.zone:
        first = order[0]
        start_s = zones.offset_s(wall_s[first], written.zone, bool(repeated[first]))
        return moved_s - moved_s[first] + start_s
    for row in written.rows[order][1:][np.diff(moved_s[order]) != 0]:
        message = (
            f"the jump to {_when(table, columns, row)} was taken as a change of the clock. "
            "With --timezone that is checked."
        )
        table.notes.append(Caveat(table.error(int(row), message)))
    return moved_s


def _when(table: Table, columns: TimeColumns, row: int) -> str:
    return " ".join(table.text(name)[row] for name in columns.used)


def _spacing(
    table: Table, columns: TimeColumns, written: Written, moved_s: ndarray
) -> tuple[ndarray, float | None]:
    """How many intervals each row lasts, and their one length."""
    gaps = np.diff(written.wall_s - moved_s)
    counts, stated = np.ones(len(written.rows), int), written.length_s
    if not len(gaps):
        return counts, written.interval_s if stated is None else float(stated[0]) or None
    if stated is None:
        wanted = np.full(len(gaps), written.interval_s or usual_gap_s(gaps))
        fits = np.abs(gaps - wanted) <= _SAME_SHARE * wanted
    else:
        # An end may be written a minute or a second early, or on the clock after its change.
        wanted, short_s = stated[:-1], gaps - stated[:-1]
        off_by_the_change = (np.diff(moved_s) != 0) & (short_s % HOUR_S == 0) & (gaps <= HOUR_S)
        fits = ((short_s >= 0) & (short_s <= 60)) | off_by_the_change
    for at in np.flatnonzero((gaps <= 0) | ~fits)[:1]:
        before, after = (_when(table, columns, row) for row in written.rows[at : at + 2])
        problem = "there is a gap" if gaps[at] > wanted[at] > 0 else "the rows repeat or are uneven"
        raise table.error(
            int(written.rows[at + 1]),
            f"{problem} between {before} and {after} in '{', '.join(columns.used)}'. "
            "Give evenly spaced rows, or ranges such as 07:00-22:00 that follow each other.",
        )
    if stated is None:
        mean_s = float(gaps.mean())
        return counts, (round(mean_s, 0) or mean_s) if columns.counts else mean_s
    last_s = stated[-1] + short_s[-1] % HOUR_S
    lengths_ms = np.round(1000 * np.append(gaps, last_s if last_s > 0 else gaps[-1])).astype(
        np.int64
    )
    if written.calendar != "dated":
        _note_change_of_clock(table, columns, written, lengths_ms / 1000)
    interval_ms = np.gcd.reduce(lengths_ms)
    if lengths_ms.sum() // interval_ms > size_limits.MAX_TABLE_ROWS:
        raise table.refusal("has intervals of too many different lengths. Give evenly spaced rows.")
    return lengths_ms // interval_ms, float(interval_ms / 1000)


def _note_change_of_clock(
    table: Table, columns: TimeColumns, written: Written, lengths_s: ndarray
) -> None:
    """With no date, a change of the clock shows only as one range of the night that is 1 h off."""
    usual_s = usual_gap_s(lengths_s)
    odd = np.flatnonzero(lengths_s != usual_s)
    if len(odd) != 1 or usual_s > HOUR_S or written.wall_s[odd[0]] % DAY_S >= _LATEST_CHANGE_S:
        return
    length_s, row = lengths_s[odd[0]], int(written.rows[odd[0]])
    if length_s - usual_s in (HOUR_S, DAY_S - HOUR_S):
        message = (
            f"{_when(table, columns, row)} is read as {length_s / HOUR_S:g} hours, unlike the "
            "other rows. If the clock changes then, add the date with its year to the rows."
        )
        table.notes.append(Caveat(table.error(row, message)))

"""Which of a table's rows go with step 1, and whether its hours are those of the shapes."""

from __future__ import annotations

import calendar
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import numpy as np
from numpy import ndarray

from dss_opf.notes import Caveat
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.series_tables import TimeTable
from dss_opf.tables import zones
from dss_opf.tables.dates import DAY_S, HOUR_S

YEAR_S = 365 * DAY_S


def first_instant(study: SeriesStudy, tables: Sequence[TimeTable]) -> datetime | None:
    """When step 1 begins, with its UTC offset if an option or the first dated table gives one."""
    dated = next((table for table in tables if table.timeline.calendar == "dated"), None)
    start = study._start_instant or study.start
    if start and study.timezone:
        zone = zones.by_name(study.timezone)
        start = start.astimezone(zone) if start.tzinfo else start.replace(tzinfo=zone)
    if dated is None or (start and start.tzinfo):
        return start
    return dated.time_at(dated.elapsed_s(start) if start else 0.0)


def offset_s(table: TimeTable, study: SeriesStudy, start: datetime | None) -> float:
    """How long after the table's first row step 1 begins."""
    kind, first = table.timeline.calendar, table.time_at(0)
    if kind == "dated" and start:
        _note_unknown_zone(table, study, start)
        elapsed_s = table.elapsed_s(start)
        late = f"begins at {first}, after the study's start, {start}. Give a later --start."
    elif kind == "yearless" and start and study.hour is None:
        elapsed_s = _of_year_s(start, first.year) - _of_year_s(first, first.year)
        late = f"begins on {first:%d %B at %H:%M}, after the study's start. Give a later --start."
    elif kind in ("clock", "yearless") and study.hour is not None:
        first_s, length_s = _own_clock_s(table), len(table.table) * (table.interval_s or 0)
        elapsed_s, hour = study.hour * HOUR_S - first_s, first_s / HOUR_S
        # One day's rows fit any day.
        if kind == "clock" and elapsed_s % DAY_S < length_s <= DAY_S:
            elapsed_s %= DAY_S
        late = f"begins at hour {hour:g}, after --hour. Add the rows, or give --hour {hour:g}."
    else:
        return 0.0
    if elapsed_s < -1e-3 and not study.repeat_tables:
        raise table.table.refusal(late)
    return elapsed_s


def months(
    study: SeriesStudy, offsets_s: Mapping[TimeTable, float], steps: int, step_s: float
) -> ndarray:
    """The calendar month in which each step begins, counted from that of step 1.

    Where nothing has a date, hour 0 of OpenDSS's clock is New Year of a year with 365 days.
    """
    elapsed_s = np.arange(steps) * step_s
    yearless = (t.time_at(s) for t, s in offsets_s.items() if t.timeline.calendar == "yearless")
    if first := study.start or next(yearless, None):
        years, origin = np.zeros(steps), first.replace(tzinfo=None)
    else:
        years, elapsed_s = np.divmod(np.round(elapsed_s + (study.hour or 0) * HOUR_S, 3), YEAR_S)
        origin = datetime(2001, 1, 1)
    times = np.datetime64(origin, "ms") + np.round(1e3 * elapsed_s).astype("timedelta64[ms]")
    month = times.astype("datetime64[M]").astype(int) + 12 * years.astype(int)
    return np.unique(month, return_inverse=True)[1]


def _own_clock_s(table: TimeTable) -> float:
    """Where OpenDSS's clock stands at the first row of a table with no year."""
    first = table.time_at(0)
    if table.timeline.calendar == "yearless":
        return _of_year_s(first, first.year)
    return float(round(table.timeline.wall_s[0]))


def _of_year_s(moment: datetime, like_year: int) -> float:
    """The time since New Year, in a year that is as long as `like_year`."""
    since = moment.replace(tzinfo=None) - datetime(moment.year, 1, 1)
    leap_days = calendar.isleap(like_year) - calendar.isleap(moment.year)
    return (since + timedelta(days=leap_days * (moment.month > 2))).total_seconds()


def _note_unknown_zone(table: TimeTable, study: SeriesStudy, start: datetime) -> None:
    own = table.time_at(0).utcoffset()
    asked = study.start is not None and study.start.tzinfo is not None
    if own is None and (asked or start.utcoffset() == timedelta()):
        problem = f"has no UTC offsets, so its times are taken to be on the clock of {start}"
    elif own == timedelta() and start.tzinfo is None:
        problem = f"is in UTC, and the study's start, {start}, is taken to be so too"
    else:
        return
    remedy = "If that is not so, give the local clock with --timezone."
    table.table.notes.append(Caveat(table.table.about(f"{problem}. {remedy}")))


def misaligned(
    table: TimeTable, elapsed_s: float, study: SeriesStudy, shapes_length_s: float
) -> list[str]:
    """A caveat if step 1 is at another hour in the table than on the shapes' clock."""
    kind, moment = table.timeline.calendar, table.time_at(elapsed_s)
    if kind == "steps" or (table.interval_s or 0) >= DAY_S >= shapes_length_s:
        return []
    yearly = shapes_length_s > 31 * DAY_S and kind != "clock"
    span_s = max(shapes_length_s, YEAR_S) if yearly else DAY_S
    own_s = _of_year_s(moment, 2000 if span_s > YEAR_S else 2001) % span_s
    clock_s = (study.hour or 0) * HOUR_S % span_s
    # Weather is often stamped some minutes into its hour.
    apart_s = min((own_s - clock_s) % span_s, (clock_s - own_s) % span_s)
    if apart_s < min(table.interval_s or HOUR_S, HOUR_S) / 2:
        return []
    of = "year" if yearly else "day"
    shown = {"dated": f"{moment}", "yearless": f"{moment:%d %B %H:%M}"}.get(kind, f"{moment:%H:%M}")
    remedy = f"Give --hour {own_s / HOUR_S:.10g} to align them"
    if kind == "dated":
        later = moment + timedelta(seconds=(clock_s - own_s) % span_s)
        remedy += f", or begin at another row, as with --start {later:%Y-%m-%dT%H:%M}"
    if moment.utcoffset() == timedelta() and not study.timezone:
        remedy += ". Its times are in UTC: --timezone puts them on the feeder's clock"
    message = (
        f"step 1 takes its row for {shown}, while the shapes are at hour "
        f"{clock_s / HOUR_S:g} of the {of}. {remedy}."
    )
    return [Caveat(table.table.about(message))]

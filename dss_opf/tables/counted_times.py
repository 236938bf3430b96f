"""Times that are given as numbers: year, month and day, hours, minutes and numbered intervals."""

from __future__ import annotations

import re
from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.notes import Caveat
from dss_opf.tables import zones
from dss_opf.tables.dates import DAY_S, HOUR_S, NO_YEAR, Stamps, month_number, read_stamps
from dss_opf.tables.table import Table, header_key
from dss_opf.tables.time_columns import TimeColumns

UNITS_S = {"hour": HOUR_S, "minute": 60, "second": 1}
HALF_HOURS = ("settlementperiod", "sp", "tradingperiod", "halfhour")
_HOUR_LABEL = re.compile(r"(?:h[eb]?|hour)? ?(\d{1,2}) ?(?:[abhx*]|\(?dst\)?)?", re.I)


def usual_gap_s(gaps: ndarray) -> float:
    """The middle one of the gaps that are not zero."""
    gaps = np.sort(np.abs(gaps[gaps != 0]))
    return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 0.0


def days_counted(table: Table, counts: dict[str, str]) -> Stamps:
    """Midnights from columns of year, month and day, or from a count of days alone."""
    day, zeros = table.numbers(counts["day"], required=True), np.zeros(len(table))
    if "month" not in counts:
        return Stamps((day - day.min()) * DAY_S, zeros, None, "clock", "")
    named = {cell: month_number(cell) for cell in {*table.text(counts["month"])}}
    if all(named.values()):
        month = np.array([named[cell] for cell in table.text(counts["month"])])
    else:
        month = table.numbers(counts["month"], required=True)
    year = table.numbers(counts["year"], required=True) if "year" in counts else zeros
    if not (dated := "year" in counts):
        year = zeros + NO_YEAR[bool(((month == 2) & (day == 29)).any())]
    spelt = [f"{y:.0f}-{m:g}-{d:g}" for y, m, d in zip(year, month, day, strict=True)]
    with table.placing(counts["day"], spelt):
        stamps = read_stamps(spelt, None)
    return stamps._replace(calendar="dated" if dated else "yearless")


def as_one_year(stamps: Stamps) -> Stamps:
    """Drop the years of a typical year, which takes each of its months from another."""
    if stamps.calendar != "dated":
        return stamps
    days = stamps.day_s.astype("datetime64[s]").astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    year, month = np.divmod(months.astype(int), 12)
    onward = np.abs(np.diff(month)) == 1
    if not np.diff(year)[onward].any() or len(np.unique(months)) > len(np.unique(month)):
        return stamps
    day = (days - months).astype(int)
    first = np.datetime64(str(NO_YEAR[bool(((month == 1) & (day == 28)).any())]), "M")
    day_s = ((first + month).astype("datetime64[D]").astype(int) + day) * float(DAY_S)
    return stamps._replace(day_s=day_s, utc_offset_s=None, calendar="yearless")


def _count(table: Table, column: str) -> ndarray:
    """Numbers, also as hours are labelled: HE 2, 02X."""
    labelled = [_HOUR_LABEL.fullmatch(cell) for cell in table.text(column)]
    if all(labelled):
        return np.array([match[1] for match in labelled if match], float)
    values = table.numbers(column, required=True)
    for row in np.flatnonzero(np.abs(values) > 1e9)[:1]:
        raise table.error(int(row), f"'{column}' is too large for a count of time. Correct it.")
    return values


def with_counts(
    table: Table,
    columns: TimeColumns,
    stamps: Stamps,
    ending: bool | None,
    zone: tzinfo | None,
    origin_s: float,
) -> tuple[Stamps, bool | None, float]:
    """Add hours, minutes and numbered intervals; with whether they are ends, and their unit."""
    counts = {k: _count(table, n) for k, n in columns.counts.items() if k in (*UNITS_S, "interval")}
    number = counts.pop("interval", np.zeros(1))
    by_day = stamps.calendar != "clock" or "day" in columns.counts
    if by_day and "hour" in counts and counts["hour"].max() >= 100:
        # 1330 is half past one.
        counts["hour"] = counts["hour"] // 100 + counts["hour"] % 100 / 60
    if not counts or (by_day and number.max() > 12):
        unit_s = _interval_of_a_day_s(table, columns.counts["interval"], number)
        time_s, ending = (number - (number.min() > 0)) * unit_s, False
    elif number.any() and "hour" in counts and number.max() <= 12:
        hour, most = counts["hour"], number.max() + (number.min() == 0)
        halves = most == 2 and len(set(hour)) > 1
        unit_s = HOUR_S / (2 if halves else 4 if most <= 4 else 6 if most <= 6 else 12)
        hour = hour - (hour.min() > 0 if ending is None else ending)
        time_s, ending = hour * HOUR_S + (number - (number.min() > 0)) * unit_s, False
    else:
        unit_s = min(UNITS_S[kind] for kind in counts)
        hour = counts.get("hour", np.zeros(1))
        if len(counts) > 1 and (hour.min(), hour.max()) == (1, 24):
            counts["hour"] = hour - 1
            ending = bool(counts.get("minute", number).max() == 60)
        time_s = np.round(np.sum([v * UNITS_S[kind] for kind, v in counts.items()], axis=0), 6)
        if ending is None and (len(counts) == 1 or not by_day):
            ending = _count_ends(table, columns, stamps, time_s, unit_s, origin_s)
    day_s = stamps.wall_s - stamps.wall_s % DAY_S
    if stamps.calendar == "dated":
        time_s = _on_the_wall_clock(day_s, time_s, bool(ending), zone)
    return stamps._replace(day_s=day_s, time_s=time_s), ending, unit_s


def _interval_of_a_day_s(table: Table, column: str, number: ndarray) -> float:
    """The length of an interval, from how many there are in a day."""
    if header_key(table.labels[column]) in HALF_HOURS:
        return HOUR_S / 2
    most = number.max() + (number.min() == 0)
    for per_hour in (1, 2, 4, 6, 12):
        if most / per_hour in (23, 24, 25):
            return HOUR_S / per_hour
    raise table.refusal(
        f"'{table.labels[column]}' counts to {most:g}, which does not show how long an interval "
        "is. Give whole days, or the time of day."
    )


def _count_ends(
    table: Table,
    columns: TimeColumns,
    stamps: Stamps,
    time_s: ndarray,
    unit_s: float,
    origin_s: float,
) -> bool:
    """Whether a count such as 1, 2, 3 numbers the ends of hours, as 0, 1, 2 does their starts."""
    first_s = time_s.min()
    gap_s = usual_gap_s(np.diff(np.unique(time_s))) or unit_s
    if columns.date:
        if first_s in (0, gap_s) or time_s.max() >= DAY_S:
            return bool(first_s > 0)
        ending = gap_s == unit_s
        taken, other = ("end", "start") if ending else ("start", "end")
        message = (
            f"'{columns.used[-1]}' covers too little of a day to show whether it counts from "
            f"0 or 1. Each is taken as its interval's {taken}; otherwise give --timestamps {other}."
        )
        table.notes.append(Caveat(table.about(message)))
        return ending
    if first_s == 0 or np.isclose(first_s, gap_s, rtol=2e-3) or time_s.max() == DAY_S:
        return bool(first_s > 0)
    return stamps.calendar == "clock" and bool(np.isclose(first_s - gap_s, origin_s, atol=0.5))


def _on_the_wall_clock(
    day_s: ndarray, time_s: ndarray, ending: bool, zone: tzinfo | None
) -> ndarray:
    """Hours that are numbered through a day of 23 or 25, as the clock shows them."""
    gap_s = usual_gap_s(np.diff(np.unique(time_s)))
    begins_s = time_s - ending * gap_s
    days = pd.Series(begins_s).groupby(day_s).agg(["max", "nunique"])
    length_s = (days["max"] + gap_s).where(days["max"] + gap_s == days["nunique"] * gap_s)
    time_s = time_s.copy()
    for midnight_s, jump_s in (DAY_S - length_s[abs(length_s - DAY_S) == HOUR_S]).head(99).items():
        hours_s = (hour * HOUR_S for hour in (2, 1, 3, 0))
        at_s = next((s for s in hours_s if zones.changes_by(jump_s, midnight_s + s, zone)), None)
        if at_s is not None:
            time_s[(day_s == midnight_s) & (begins_s >= at_s + HOUR_S * (jump_s < 0))] += jump_s
    return time_s

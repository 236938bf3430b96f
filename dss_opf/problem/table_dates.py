"""Dates and times as spreadsheets spell them, and changes of the clock."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from dss_opf.problem.table_numbers import CellError

ORDERS = ("day-first", "month-first")
_HOUR_S, _DAY_S = 3600, 86400
_EPOCH = date(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = (date(1899, 12, 30) - _EPOCH).days
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"(?:^|[\st,_]+)(\d{1,2})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt|[a-z]{1,3}t)?\s*(?:([-+])(\d{1,2}):?(\d\d)?)?$"
)
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:at|of)\b"
)


class _Stamp(NamedTuple):
    day: str
    seconds: float
    utc_offset_s: int | None


def read_timestamps(cells: Sequence[str], order: str | None) -> tuple[pd.DatetimeIndex, list[int]]:
    """Times on the clock of the first cell, and the rows at which the clock was changed."""
    stamps = [_split(cell) for cell in cells]
    examples = {stamp.day: cell for stamp, cell in zip(stamps[::-1], cells[::-1], strict=True)}
    days = _read_days(dict(reversed(examples.items())), order)
    seconds = np.array([days[stamp.day] * _DAY_S + stamp.seconds for stamp in stamps], float)
    offsets = [stamp.utc_offset_s for stamp in stamps]
    changes: list[int] = []
    if "" in days:
        # Times of day alone run on past midnight.
        seconds[1:] += _DAY_S * np.cumsum(np.diff(seconds) < -_DAY_S / 2)
    elif None not in offsets:
        utc_offset_s = np.array(offsets, dtype=float)
        seconds -= utc_offset_s - utc_offset_s[:1]
    elif len(set(offsets)) > 1:
        raise CellError(cells[offsets.index(None)], "has no UTC offset, as others do. Add it.")
    else:
        changes = _undo_clock_changes(seconds)
    return pd.DatetimeIndex(np.round(seconds * 1000).astype("datetime64[ms]")), changes


def _unreadable(cell: str) -> CellError:
    return CellError(cell, "is not a date and time. Write it like 2024-03-31 14:30.")


def _split(cell: str) -> _Stamp:
    lower = cell.lower()
    if len(cell) > 80:
        raise _unreadable(cell)
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", lower):
        # A spreadsheet's own count of days, from a cell that lost its date format.
        days = float(lower.replace(",", ".")) + _SPREADSHEET_EPOCH_DAYS
        return _Stamp("1970-01-01", round(days * _DAY_S), None)
    if re.fullmatch(r"1\d{9}", lower):
        return _Stamp("1970-01-01", int(lower), 0)
    if compact := re.fullmatch(r"(\d{8})[t ]?(\d\d)(\d\d)(\d\d)?(z?)", lower):
        lower = "{} {}:{}:{}{}".format(*compact.groups("00"))
    found = _TIME.search(lower)
    if not found:
        if not lower:
            raise _unreadable(cell)
        return _Stamp(lower, 0, None)
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in found.groups()[:3])
    half, zone, sign, offset_h, offset_min = found.groups()[3:]
    if minute >= 60 or second >= 60 or hour + minute / 60 > (12.99 if half else 24):
        raise _unreadable(cell)
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    offset_s = 0 if zone in ("z", "utc") else None
    if sign:
        offset_s = int(f"{sign}1") * (int(offset_h) * _HOUR_S + int(offset_min or 0) * 60)
    return _Stamp(lower[: found.start()], hour * _HOUR_S + minute * 60 + second, offset_s)


def _read_days(examples: dict[str, str], order: str | None) -> dict[str, int]:
    """Days since 1970 for each spelling of a day. `examples` holds a cell with each."""
    if "" in examples:
        if len(examples) > 1:
            raise CellError(examples[""], "has no date, as others do. Add it.")
        return {"": 0}
    readings, failures = [], []
    for candidate in [order] if order else ORDERS:
        days = {day: _day_number(day, candidate) for day in examples}
        if unread := [day for day, number in days.items() if number is None]:
            failures.append(unread)
        else:
            readings.append({day: number or 0 for day, number in days.items()})
    if not readings:
        day = min(failures, key=len)[0]
        if all(_day_number(day, candidate) is None for candidate in ORDERS):
            raise _unreadable(examples[day])
        raise CellError(
            examples[day],
            f"is not {order}. Correct it, or --dates."
            if order
            else "has day and month in another order than other rows. Use one order throughout.",
        )
    for day, number in readings[0].items():
        # Nobody puts the month first between full stops.
        if number != readings[-1][day] and "." not in day:
            raise CellError(
                examples[day],
                "could have the day or the month first. "
                "Say which with --dates day-first or --dates month-first.",
            )
    return readings[0]


def _day_number(day: str, order: str) -> int | None:
    words = re.findall(r"[0-9]+|[^\W0-9]+", _FILLER.sub(" ", day))
    if len(words) == 1 and len(words[0]) == 8 and words[0].isdigit():
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    numbers = [word for word in words if word.isdigit()]
    named = [str(_MONTHS.index(word[:3]) + 1) for word in words if word[:3] in _MONTHS]
    if len(words) != 3 or len(numbers) + len(named) != 3 or len(named) > 1:
        return None
    if len(numbers[0]) == 4:
        year, month, number = numbers[0], (named or numbers[1:])[0], numbers[-1]
    elif named:
        number, month, year = numbers[0], named[0], numbers[1]
    elif order == "day-first":
        number, month, year = numbers
    else:
        month, number, year = numbers
    if len(year) not in (2, 4):
        return None
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        return (date(century + int(year), int(month), int(number)) - _EPOCH).days
    except (ValueError, OverflowError):
        return None


def _undo_clock_changes(seconds: np.ndarray) -> list[int]:
    """Close the hour that daylight saving skips or repeats, and return where that was."""
    intervals = np.diff(seconds)
    if len(intervals) < 2:
        return []
    lengths, counts = np.unique(intervals, return_counts=True)
    usual = lengths[np.argmax(counts * (lengths > 0))]
    if not 0 < usual <= _HOUR_S:
        return []
    rows, shift = [], np.zeros(len(seconds))
    for at in np.flatnonzero(np.abs(intervals - usual) == _HOUR_S):
        jump = intervals[at] - usual
        if _clocks_change(pd.Timestamp(seconds[at] + usual, unit="s"), forward=jump > 0):
            rows.append(int(at) + 1)
            shift[at + 1 :] += jump
    seconds -= shift
    return rows


def _clocks_change(moment: pd.Timestamp, *, forward: bool) -> bool:
    """Whether Europe, North America, Australia or New Zealand change their clocks then."""
    if moment.weekday() != 6 or not 1 <= moment.hour <= 4:
        return False
    week = (moment.day - 1) // 7 + 1
    last = -1 if moment.day + 7 > moment.days_in_month else week
    sundays = [(3, 2), (3, -1), (9, -1), (10, 1)] if forward else [(10, -1), (11, 1), (4, 1)]
    return (moment.month, week) in sundays or (moment.month, last) in sundays

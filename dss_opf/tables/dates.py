"""Dates, times and ranges of them, as spreadsheets and downloads spell them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dss_opf.tables.numbers import CellError, is_number

ORDERS = ("day-first", "month-first")
HOUR_S, DAY_S = 3600, 86400
# Dates with no year are put in the first of these, or in the second if they have a leap day.
NO_YEAR = (1971, 1972)
_EPOCH = date(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS = (date(1899, 12, 30) - _EPOCH).days
# How each month's name begins, in English and in other languages of western Europe.
_MONTHS = (
    "jan|ene|gen",
    "f[eé][bv]",
    "m[aä]r|mrz|maa|mrt",
    "a[pbv]r",
    "ma[yijg]|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ago|ao[uû]",
    "se[pt]",
    "o[cktu]t",
    "nov",
    "d[eéi][cz]",
)
_TIME = re.compile(
    r"(?:^|[\st,_]+)(\d{1,2})(?:[ab]?[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt|[a-z]{1,3}t)?\s*(?:([-+])(\d{1,2}):?(\d\d)?)?$"
)
_FILLER = re.compile(
    r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:at|of|de|klo?)\b"
)
_DAY = r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2})"
# Other spellings of a time, each with the one that `_TIME` reads.
_RESPELT = (
    (re.compile(rf"^{_DAY}[ t,]+(?:klo?\.? )?(\d\d?)\.(\d\d)\.(\d\d)$"), r"\1 \2:\3:\4"),
    (re.compile(rf"^{_DAY}[ t,]+(?:klo?\.? )?(\d\d?)\.(\d\d)$"), r"\1 \2:\3"),
    (re.compile(rf"^{_DAY}[ t](\d\d?)(z|[-+]\d\d:\d\d)?$"), r"\1 \2:00\3"),
    (re.compile(rf"^(\d\d?:[\d:]+(?: ?[ap]m)?),? {_DAY}$"), r"\2 \1"),
    (re.compile(r"^(.*[a-z]{3} +\d\d?) (\d\d?:[\d:]+(?: [a-z]{3,4})?) (\d{4})$"), r"\1 \3 \2"),
)
_RANGE = re.compile(
    r"[(\[]?(.+?)(?:\s+(?:-|to|bis)\s+|\s*[–—]\s*|/(?=\d{4}-)|, (?=\d{4}-\d\d-\d\d))(.+?)[)\]]?"
)
_TIGHT_RANGE = re.compile(r"(.*\d:\d\d(?:\s*[ap]m)?)-(\d{1,2}:\d\d(?::\d\d)?(?:\s*[ap]m)?)", re.I)
_HOUR_RANGE = re.compile(r"(?:(.+\S)\s+)?([01]?\d|2[0-3])\s*[-–]\s*([01]?\d|2[0-4])(?:\s?[abAB])?")


class _Stamp(NamedTuple):
    day: str
    seconds: float
    utc_offset_s: int | None
    zone: str = ""


class Stamps(NamedTuple):
    """A column of times as they are written, in seconds from 1970 or else from midnight."""

    day_s: ndarray
    time_s: ndarray
    utc_offset_s: ndarray | None
    calendar: str  # "dated", "yearless", or "clock" for times of day alone
    zones: str  # the abbreviations that stand in the cells, such as "cest cet"

    @property
    def wall_s(self) -> ndarray:
        return self.day_s + self.time_s


def month_number(word: str) -> int | None:
    """The month that a word names."""
    return next((n for n, name in enumerate(_MONTHS, 1) if re.match(name, word.lower())), None)


def kind_of(cell: str) -> str | None:
    """`date` for a date, with or without a time; `time` for a time alone. A number is neither."""
    if len(cell) > 100 or not re.search(r"\d", cell) or is_number(cell):
        return None
    try:
        stamp = _split(split_ranges([cell])[0][0])
    except CellError:
        return None
    if not stamp.day:
        return "time"
    years = ("", " 1972") if ":" in cell else ("",)
    known = (_day_number(stamp.day + year, order) for year in years for order in ORDERS)
    return "date" if any(day is not None for day in known) else None


def split_ranges(cells: Sequence[str]) -> tuple[list[str], list[str] | None]:
    """Where each cell's range of times begins and ends; no ends unless every cell is a range."""
    for pattern in (_HOUR_RANGE, _RANGE, _TIGHT_RANGE):
        if not (cells and pattern.fullmatch(cells[0]) and pattern.fullmatch(cells[-1])):
            continue
        found = [match for cell in cells if (match := pattern.fullmatch(cell))]
        if len(found) < len(cells):
            odd = next(cell for cell in cells if not pattern.fullmatch(cell))
            raise CellError(odd, "is not a range of times, as others are. Correct it.")
        if pattern is _HOUR_RANGE:
            if not found[0][1] or kind_of(found[0][1]) == "date":
                starts = [f"{match[1] or ''} {match[2]}:00".strip() for match in found]
                return starts, [f"{match[3]}:00" for match in found]
            continue
        starts, ends = [match[1] for match in found], [match[2] for match in found]
        # In 12:00-05:00 the second part is a UTC offset, if there is a date and it seldom changes.
        is_range = pattern is _RANGE or len(set(ends)) > 2 or not _split(starts[0]).day
        if is_range and _TIME.search(ends[0].lower().replace("(", "").replace(")", "")):
            return starts, ends
    return list(cells), None


def read_stamps(cells: Sequence[str], order: str | None, likely: str | None = None) -> Stamps:
    """A column's times. The `likely` order of day and month holds where the cells leave doubt."""
    stamp_of = {cell: _split(cell) for cell in dict.fromkeys(cells)}
    examples: dict[str, str] = {}
    for cell, stamp in stamp_of.items():
        examples.setdefault(stamp.day, cell)
    calendar, year = "clock" if "" in examples else "dated", ""
    if all(len(_words(day)) == 2 for day in examples):
        leap = any(re.search(r"29\D+(0?2\b|feb)|(\b0?2|feb\w*)\D+29", day) for day in examples)
        calendar, year = "yearless", f" {NO_YEAR[leap]}"
    sub_daily = any(stamp.seconds for stamp in stamp_of.values()) or len(cells) > len(examples)
    days = _read_days({d + year: cell for d, cell in examples.items()}, order, likely, sub_daily)
    stamps = [stamp_of[cell] for cell in cells]
    offsets = [stamp.utc_offset_s for stamp in stamps]
    if None in offsets and len(set(offsets)) > 1:
        raise CellError(cells[offsets.index(None)], "has no UTC offset, as others do. Add it.")
    return Stamps(
        np.array([days[stamp.day + year] for stamp in stamps], float) * DAY_S,
        np.array([stamp.seconds for stamp in stamps], float),
        None if None in offsets or calendar != "dated" else np.array(offsets, float),
        calendar,
        " ".join(sorted({stamp.zone for stamp in stamp_of.values()})),
    )


def has_time_of_day(cell: str) -> bool:
    """Whether a date comes with a time other than midnight, as a workbook writes a date alone."""
    try:
        starts, ends = split_ranges([cell])
        return bool(_split(starts[0]).seconds % DAY_S or (ends and ":" in ends[0]))
    except CellError:
        return False


def _unreadable(cell: str) -> CellError:
    return CellError(cell, "is not a date and time. Write it like 2024-03-31 14:30.")


def _split(cell: str) -> _Stamp:
    if len(cell) > 80:
        raise _unreadable(cell)
    lower = re.sub(r"\[\w+/[\w/]+\]$|[()]| uhr$|\*$", "", cell.lower())
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", lower):
        # A spreadsheet's own count of days, from a cell that lost its date format.
        days = float(lower.replace(",", ".")) + _SPREADSHEET_EPOCH_DAYS
        return _Stamp("1970-01-01", round(days * DAY_S), None)
    if unix := re.fullmatch(r"(1\d{9})(?:(?:\d{3}){1,3}|\.\d+)?", lower):
        return _Stamp("1970-01-01", int(unix[1]), 0)
    if elapsed := re.fullmatch(r"(\d+) days?,? (\d+:\d\d:\d\d)", lower):
        return _Stamp("", int(elapsed[1]) * DAY_S + _split(elapsed[2]).seconds, None)
    if compact := re.fullmatch(r"(\d{8})[t :]?(\d\d)(\d\d)?(\d\d)?(z?)", lower):
        lower = "{} {}:{}:{}{}".format(*compact.groups("00"))
    found = _TIME.search(lower)
    for pattern, spelling in () if found else _RESPELT:
        if pattern.match(lower):
            found = _TIME.search(lower := pattern.sub(spelling, lower))
            break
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
        offset_s = int(f"{sign}1") * (int(offset_h) * HOUR_S + int(offset_min or 0) * 60)
    seconds = hour * HOUR_S + minute * 60 + second
    return _Stamp(lower[: found.start()], seconds, offset_s, zone or "")


def _read_days(
    examples: dict[str, str], order: str | None, likely: str | None, sub_daily: bool
) -> dict[str, int]:
    """Days since 1970 for each spelling of a day. `examples` holds a cell with each."""
    if "" in examples:
        if len(examples) > 1:
            raise CellError(examples[""], "has no date, as others do. Add it.")
        return {"": 0}
    readings: dict[str, dict[str, int]] = {}
    failures = []
    for candidate in [order] if order else ORDERS:
        days = {day: _day_number(day, candidate) for day in examples}
        if unread := [day for day, number in days.items() if number is None]:
            failures.append(unread)
        else:
            readings[candidate] = {day: number or 0 for day, number in days.items()}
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
    # Rows by the hour run on from day to day, and not from month to month.
    unbroken = [r for r in readings.values() if max(r.values()) - min(r.values()) < len(r)]
    if sub_daily and len(unbroken) == 1:
        return unbroken[0]
    if likely in readings:
        return readings[likely]
    first, last = (list(readings.values())[at] for at in (0, -1))
    for day, number in first.items():
        # Nobody puts the month first between full stops.
        if number != last[day] and "." not in day:
            raise CellError(
                examples[day],
                "could have the day or the month first. "
                "Say which with --dates day-first or --dates month-first.",
            )
    return first


def _words(day: str) -> list[str]:
    return re.findall(r"[0-9]+|[^\W0-9]+", _FILLER.sub(" ", day))


def _day_number(day: str, order: str) -> int | None:
    words = _words(day)
    if len(words) == 1 and len(words[0]) == 8 and words[0].isdigit():
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    numbers = [word for word in words if word.isdigit()]
    named = [str(n) for word in words if not word.isdigit() and (n := month_number(word))]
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
    if len(year) != 2 and not (len(year) == 4 and year[0] in "12"):
        return None
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        return (date(century + int(year), int(month), int(number)) - _EPOCH).days
    except (ValueError, OverflowError):
        return None

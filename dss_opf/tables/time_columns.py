"""Which of a table's columns say when each row holds."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC

import numpy as np

from dss_opf.tables import dates, numbers, zones
from dss_opf.tables.table import Table, header_key, header_words

# These are never anything else, whatever their cells hold.
STAMP_HEADERS = ("timestamp", "datetime", "time", "date")
RESERVED = (*STAMP_HEADERS, "step", "hour", "minute")
_OF = "(?:delivery|opr|oper|operating|trading|trade|market|settlement)?"
_COUNTS = {
    "step": "(time)?step",
    "year": "year|yr|jahr",
    "month": "month|mo|monat",
    "day": "day|dy|tag",
    "hour": _OF + "(hours?|hrs?|h|he|stunde|heure|hora|ora|uur|timme)"
    "(end|ending|begin|beginning|start|starting|number|of(the)?(day|year))?|interval(end|ending)",
    "minute": "minutes?|min",
    "second": "seconds?|secs?",
    "interval": _OF + "(interval|periodo?|sp|quarter|quarterhour|halfhour|slot)(id|no|number)?",
}
_ELAPSED = {"h": "hour", "hours": "hour", "hr": "hour", "min": "minute", "minutes": "minute"}
_ELAPSED |= {"s": "second", "sec": "second", "seconds": "second"}
_ELAPSED_WORDS = ("t", "time", "elapsed", "zeit", "tid", "temps", "tiempo")
_TIME_WORD = re.compile(r"time(?!zone)|date(?!d)|datum|^dat[ao]$|zeit|fecha|^mtu|^utc|epoch|unix")
_ENDS = {"end", "ending", "ended", "ends", "to", "until", "stop", "he", "bis", "ende", "fin", "til"}
_END = re.compile(r"(interval|hour|period|time)end|end(time|date|of)")
_START = re.compile(r"start|begin|from|anfang|von$|début")
_BOOKKEEPING = re.compile(r"changed|updated|modified|publish|created|issued|^run|retrieved")
_REPEAT_FLAG = re.compile(r"dst(flag)?|repeatedhour(flag)?|timezone|tz")


@dataclass(frozen=True)
class TimeColumns:
    """Each is a column's name, or None."""

    date: str | None = None  # with or without the time of day
    time: str | None = None
    end: str | None = None  # where the interval ends, beside its beginning
    utc: str | None = None  # the same instants as `date`, in UTC
    flag: str | None = None  # marks the hour that a change of the clock repeats
    counts: dict[str, str] = field(default_factory=dict)  # by "hour", "month", "step" and so on
    every: tuple[str, ...] = ()  # these, and others that tell the time again

    @property
    def used(self) -> list[str]:
        return [*filter(None, (self.date, self.time)), *self.counts.values()]


def names_a_time(label: str) -> bool:
    """Whether a header is one that a column of times often has."""
    key = header_key(label)
    return key in (*RESERVED, "mtu") or count_named(label) in ("year", "month", "day", "hour")


def is_end(label: str) -> bool | None:
    """Whether a header says that its times end their intervals, or begin them; or neither."""
    key = re.sub(r"[\W_]", "", label.lower())
    if _START.search(key):
        return False
    return True if _ENDS & {*header_words(label)} or _END.search(key) else None


def count_named(label: str) -> str | None:
    key, words = header_key(label), header_words(label)
    if len(words) == 2 and words[0] in _ELAPSED_WORDS and words[1] in _ELAPSED:
        return _ELAPSED[words[1]]
    return next((name for name, pattern in _COUNTS.items() if re.fullmatch(pattern, key)), None)


def _kind(table: Table, column: str) -> str | None:
    """`date`, `time`, or a kind of count, by a column's cells and then by its header."""
    label, sample = table.labels[column], table.sample(column)
    kind, count = Counter(map(dates.kind_of, sample or [""])).most_common(1)[0]
    if kind and 2 * count > len(sample):
        return kind
    named = bool(_TIME_WORD.search(header_key(label)))
    if sample and _are_serial_dates(sample, table.text(column)[:2], named):
        return "date"
    counted = count_named(label)
    if counted and any(re.match(r"\D{0,5}\d", cell) for cell in sample):
        return counted
    if counted == "month" and sample and all(map(dates.month_number, sample)):
        return counted
    if header_key(label) == "time" and table.is_numeric(column):
        raise table.refusal(
            f"'{label}' holds plain numbers. Put their unit in the header, as in 'time (h)' or "
            "'time (min)', or write them like 14:30."
        )
    if header_key(label) in RESERVED:
        return counted or ("time" if header_key(label) == "time" else "date")
    return None


def _are_serial_dates(sample: list[str], first: list[str], named: bool) -> bool:
    """Whether numbers are Unix times, dates without marks, or a spreadsheet's count of days."""
    compact = r"1\d{9}((\d{3}){1,3}|\.\d+)?|20\d\d[01]\d[0-3]\d([0-2]\d([0-5]\d){0,2})?"
    if all(re.fullmatch(compact, cell) for cell in sample):
        return named or len(set(sample)) > 1
    if not all(re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", cell) for cell in (*sample, *first)):
        return False
    rises = np.diff([float(cell.replace(",", ".")) for cell in sample])
    even = len(rises) > 1 and abs(rises[0]) > 0 and np.ptp(rises) < 1e-3
    return named or bool(even and np.ptp([float(cell.replace(",", ".")) for cell in first]) <= 1)


def find_time_columns(table: Table, claimed: Collection[str]) -> TimeColumns:
    """The time columns among those that are not `claimed` for something else."""
    free = [name for name in table.columns if name not in claimed or header_key(name) in RESERVED]
    kinds = {name: kind for name in free if (kind := _kind(table, name))}
    flags = [name for name in free if _REPEAT_FLAG.fullmatch(header_key(name))]
    labels = [name for name in kinds if _only_labels(table, name, kinds)]
    # A date that says when a row was written is no column that the user could have meant.
    passed_over = [name for name in labels if kinds[name] == "date"]
    kinds = {name: kind for name, kind in kinds.items() if name not in labels}
    counts = {kind: name for name, kind in reversed(kinds.items()) if kind in _COUNTS}

    def ranked(kind: str) -> list[str]:
        names = [name for name in kinds if kinds[name] == kind]
        return sorted(names, key=lambda name: _rank(table, name))

    days, times = ranked("date"), ranked("time")
    date, time = next(iter(days), None), next(iter(times), None)
    if date and _has_time_of_day(table, date):
        time, counts = None, {}
    elif time:
        counts = {} if date else {k: counts[k] for k in ("year", "month", "day") if k in counts}
    elif date:
        counts = {k: name for k, name in counts.items() if k in ("hour", "minute", "interval")}
        counts = counts or _count_within_days(table, date, [n for n in free if n not in kinds])
    elif "step" in counts and "month" not in counts:
        rising = (k for k in ("hour", "minute") if k in counts and _rises(table, counts[k]))
        counts = {(kind := next(rising, "step")): counts[kind]}
    if not {"month", "day"} <= counts.keys():
        counts = {k: name for k, name in counts.items() if k not in ("year", "month")}
    end = utc = None
    if main := time or date:
        others = [name for name in (times if time else days) if name != main]
        if not is_end(table.labels[main]):
            alike = [name for name in others if _in_utc(table, name) <= _in_utc(table, main)]
            end = next((name for name in alike if is_end(table.labels[name])), None)
        twins = [n for n in others if bool(is_end(n)) == bool(is_end(main)) and _in_utc(table, n)]
        if not time and not _in_utc(table, main):
            utc = next((name for name in twins if _has_time_of_day(table, name)), None)
    elif not counts:
        _refuse_unread_times(table, [name for name in free if name not in flags])
    every = tuple(dict.fromkeys([*kinds, *passed_over, *counts.values(), *flags]))
    return TimeColumns(date, time, end, utc, next(iter(flags), None), counts, every)


def _only_labels(table: Table, column: str, kinds: dict[str, str]) -> bool:
    """Whether a column only looks like the rows' time: a tariff's `period`, a date of issue."""
    cells, kind, key = table.text(column), kinds[column], header_key(column)
    others = [name for name in kinds if name != column]
    # Where a column of words tells zones apart, a time repeats for each of them.
    one_series = all(map(table.is_numeric, {*table.columns} - {column}))
    if kind == "date" and key not in RESERVED:
        constant = len({*cells}) == 1 < len(cells)
        timed = any(len({*table.text(name)}) > 1 for name in others)
        if _BOOKKEEPING.search(key):
            return constant or timed
        if dates.has_time_of_day(cells[0]):
            return constant and timed
        return constant and (
            {kinds[name] for name in others} == {"step"} or (one_series and not others)
        )
    if kind in ("minute", "second") and "hour" in kinds.values():
        return not all(re.fullmatch(r"\d*([.,]0*)?", cell) for cell in {*cells})
    if kind not in ("interval", "day"):
        return False
    if not others:
        return len({*cells}) < len(cells) and one_series
    hours = [name for name in others if kinds[name] == "hour"]
    if kind == "day" or not hours:
        return False
    # A count of intervals tells apart the rows of one hour, and not just of a repeated one.
    times = list(zip(*map(table.text, others), strict=True))
    return len({*zip(times, cells, strict=True)}) < 1.2 * len({*times}) and len({*times}) > 1


def _rises(table: Table, column: str) -> bool:
    """Whether a column's numbers rise evenly."""
    if len(table) < 2 or not all(map(numbers.is_number, table.text(column))):
        return False
    rises = np.diff(table.numbers(column))
    return bool(rises.min() > 0.95 * rises.max() > 0)


def _rank(table: Table, column: str) -> tuple[bool, ...]:
    """Best is a column that changes, has the time of day, begins its intervals, and is local."""
    constant = len(set(table.text(column))) == 1
    no_time = not _has_time_of_day(table, column)
    local = "local" in header_words(table.labels[column])
    return constant, no_time, bool(is_end(table.labels[column])), _in_utc(table, column), not local


def _in_utc(table: Table, column: str) -> bool:
    return zones.named_in(table.labels[column]) is UTC


def _has_time_of_day(table: Table, column: str) -> bool:
    return any(map(dates.has_time_of_day, dict.fromkeys(table.text(column))))


def _count_within_days(table: Table, date: str, others: list[str]) -> dict[str, str]:
    """A column under any header that numbers the rows of each day."""
    days = table.text(date)
    for name in others if len(set(days)) < len(days) else ():
        cells = set(table.text(name))
        if all(cell.isascii() and cell.isdigit() for cell in cells) and len(cells) >= 23:
            counted = sorted(map(int, cells))
            if counted[0] <= 1 and counted[-1] - counted[0] < len(counted):
                return {"interval": name}
    return {}


def _refuse_unread_times(table: Table, columns: list[str]) -> None:
    """To pass over times that cannot be read is to play the rows at another pace."""
    for name in columns:
        cells = table.sample(name)
        timelike = _TIME_WORD.search(header_key(name)) or all(
            re.search(r"\d:\d\d|\d+([-/.])\d\d?\1\d+", cell) for cell in cells
        )
        if len(set(cells)) > 1 and timelike and not table.is_numeric(name):
            with table.placing(name, table.text(name)):
                dates.read_stamps(table.text(name), None)

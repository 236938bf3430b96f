"""Prices and profiles from tables, as one value for each step."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.errors import InputError
from dss_opf.problem.series import SeriesStudy, duration
from dss_opf.problem.tables import Table, find_header, header_key, read_table
from dss_opf.text import for_terminal, read_text

_STAMPS = ("timestamp", "datetime", "time", "date")
_COUNTS = {"step": None, "hour": 3600.0, "minute": 60.0}
_TIME_COLUMNS = (*_STAMPS, *_COUNTS)
_PRICE_COLUMNS = ("price_per_kwh", "price")
# Times are equal within this, since a spreadsheet rounds a third of an hour.
_SAME_SHARE = 2e-3
# A unit, in brackets, that no multiplier has. OpenDSS's irradiance is in kW/m2.
_NOT_A_MULTIPLIER = re.compile(
    r"[(\[](?!kw/m)[^)\]]*?(%|percent|watt|(?<![a-z])[kmg]?(wh?|varh?|va|v|amps?)(?![a-z]))"
)
_IN_KW = re.compile(r"[(\[]\s*kw\s*[)\]]")
_NOT_PER_KWH = re.compile(r"[mg]wh|(?<![a-z])([mg]w|wh)(?![a-z])|mega")
_SMALL_COINS = re.compile(r"¢|cent|pence|(?<![a-z])(c|cts?|p|rp|[oöø]re|paise|mills)(?![a-z$])")


@dataclass(frozen=True, eq=False)
class TimeTable:
    """Evenly spaced rows. Each holds for one interval, the first row for the first."""

    table: Table
    columns: dict[str, ndarray]
    interval_s: float | None  # None where a row is a step
    start: pd.Timestamp | None

    def steps_covered(self, step_s: float) -> int:
        """How many whole steps the rows last."""
        return int(len(self.table) * (self.interval_s or step_s) / step_s + 1e-6)

    def by_step(
        self, steps: int, step_s: float, start: pd.Timestamp | None, repeat: bool
    ) -> dict[str, ndarray]:
        """Each column's mean over each step. With `repeat`, the rows begin again at their end."""
        rows, interval_s = len(self.table), self.interval_s or step_s
        offset_s = (
            0.0 if start is None or self.start is None else (start - self.start).total_seconds()
        )
        edges = np.round((offset_s + step_s * np.arange(steps + 1)) / interval_s, 7)
        names = ", ".join(f"'{name}'" for name in list(self.columns)[:3])
        if edges[0] < 0 and not repeat:
            raise _error(
                self.table,
                f"{names} begins at {self.start}, after the study's start, {start}. "
                "Add the rows, or give a later --start.",
            )
        if edges[-1] > rows and not repeat:
            raise _error(
                self.table,
                f"{names} is too short: its {rows:,} rows of {duration(interval_s)} cover "
                f"{int((edges[1:] <= rows).sum()):,} of the {steps:,} steps. "
                "Add rows, give fewer --steps, or use --repeat-tables.",
            )
        first = np.floor(edges[:-1]).astype(int)
        within_one_row = edges[1:] <= first + 1
        rounds, rest = np.divmod(edges, rows)
        means = {}
        for name, values in self.columns.items():
            sums = np.append(0.0, np.cumsum(values))
            area = rounds * sums[-1] + np.interp(rest, np.arange(rows + 1), sums)
            mean = np.diff(area) / np.maximum(np.diff(edges), 1e-300)
            means[name] = np.where(within_one_row, values[first % rows], mean)
        return means


def read_prices(study: SeriesStudy) -> TimeTable | None:
    """The study's prices, in the one column `price`."""
    if study.prices is None:
        return None
    expected = (*_TIME_COLUMNS, *_PRICE_COLUMNS)
    table = _read(study.prices, expected, study)
    others = [name for name in table.columns if name not in _TIME_COLUMNS]
    named = [name for name in _PRICE_COLUMNS if name in table] or others
    if len(named) != 1:
        raise _error(table, "needs one column of prices. Name it price_per_kwh.")
    labels = _labels(study.prices, expected)
    label = next((each for each in labels if header_key(each) == header_key(named[0])), named[0])
    if _NOT_PER_KWH.search(label.lower()):
        raise _error(table, f"'{label}' is not per kWh. Convert it, and name it price_per_kwh.")
    if _SMALL_COINS.search(label.lower()):
        table.notes.append(
            f"The prices in '{label}' are not converted: every cost, in the results and in options "
            "such as --tap-cost, is in that same small unit of money."
        )
    return _timed(table, {"price": table.numbers(named[0], required=True)})


def read_profiles(
    study: SeriesStudy, names: Collection[str], in_kw: Collection[str]
) -> TimeTable | None:
    """The study's profiles. `names` are what a column may name; those `in_kw` take kW."""
    if study.profiles is None:
        return None
    # The reader takes names that differ only in such marks for one.
    keys = {name: re.sub(r"[\s_\-:*]", "", name) for name in names}
    counts = Counter([*keys.values(), *_TIME_COLUMNS])
    distinct = [name for name, key in keys.items() if counts[key] == 1]
    expected = (*_TIME_COLUMNS, *distinct)
    _refuse_units(study.profiles, expected, in_kw)
    table = _read(study.profiles, expected, study)
    known = {*_TIME_COLUMNS, *names, *(name.partition(".")[2] for name in names)}
    remarks = [name for name in table.columns if name not in known and _is_remark(table, name)]
    table.notes.extend(
        f"The profiles' column '{name}' is text, and is ignored." for name in remarks
    )
    columns = [name for name in table.columns if name not in (*_TIME_COLUMNS, *remarks)]
    if not columns:
        raise _error(table, "has no profile. Add a column named like load.* or pvsystem.roof1.")
    return _timed(table, {name: table.numbers(name, required=True) for name in columns})


def _labels(source: str | pd.DataFrame, expected: tuple[str, ...]) -> list[str]:
    """The headers as they were written, with their units."""
    if isinstance(source, pd.DataFrame):
        return [str(label) for label in source.columns]
    return find_header(read_text(Path(source)), source, expected)[2]


def _refuse_units(
    source: str | pd.DataFrame, expected: tuple[str, ...], in_kw: Collection[str]
) -> None:
    file, actual = source if isinstance(source, str) else None, {*map(header_key, in_kw)}
    for label in _labels(source, expected):
        lower = label[:200].lower()
        if not _NOT_A_MULTIPLIER.search(lower):
            continue
        if header_key(label) not in actual:
            remedy = (
                "a profile is a multiplier. Divide it by the element's own value in the script "
                "(a load's kW, a PV system's Pmpp), or a percentage by 100, and drop the unit."
            )
        elif _IN_KW.search(lower):
            continue
        else:
            remedy = "that shape has UseActual, and is in kW. Convert it."
        message = f"{file or 'The table'}: the column '{label}' has a unit, but {remedy}"
        raise InputError(for_terminal(message), file=file)


def _is_remark(table: Table, column: str) -> bool:
    """Whether a column is mostly words or blanks, under a name that is no element's or pattern."""
    numbers = sum(bool(re.fullmatch(r"[-+\d.,e\s]+", cell.lower())) for cell in table.text(column))
    return not re.search(r"\w\.\w|[*?]", column) and 2 * numbers < len(table)


def _read(source: str | pd.DataFrame, expected: tuple[str, ...], study: SeriesStudy) -> Table:
    given = source if isinstance(source, pd.DataFrame) else Path(source)
    table = read_table(given, expected=expected, decimal=study.decimal, dates=study.dates)
    if not len(table):
        raise _error(table, "has no rows. Give one for each step.")
    return table


def _error(table: Table, message: str) -> InputError:
    return InputError(
        for_terminal(f"{table.name}: {message}"), file=table.name if table.is_file else None
    )


def _timed(table: Table, columns: dict[str, ndarray]) -> TimeTable:
    stamp = next((name for name in _STAMPS if name in table), None)
    count = next((name for name in _COUNTS if name in table), None)
    if stamp:
        split = stamp == "time" and "date" in table
        times = table.timestamps("date", "time") if split else table.timestamps(stamp)
        if stamp == "date" and "hour" in table:
            hours = table.numbers("hour", required=True)
            times = times + pd.to_timedelta(hours - (hours.min() > 0), unit="h")
        elapsed_s = (times - times[0]).total_seconds().to_numpy()
        # Times of day alone fall in 1970, and fit any date.
        start = times[0] if times[0].year != 1970 else None
        return TimeTable(table, columns, _interval(table, stamp, elapsed_s), start)
    if count is None:
        return TimeTable(table, columns, None, None)
    values, unit_s = table.numbers(count, required=True), _COUNTS[count]
    interval = _interval(table, count, values, None if unit_s else 1.0) or 1.0
    if not np.isclose(values[0], (0, interval), rtol=_SAME_SHARE).any():
        raise table.error(0, f"'{count}' begins at {values[0]:g}. Add the rows before it.")
    return TimeTable(table, columns, (unit_s and round(interval * unit_s, 0)) or None, None)


def _interval(
    table: Table, column: str, times: ndarray, wanted: float | None = None
) -> float | None:
    """The one spacing of the rows."""
    gaps = np.diff(times)
    if not len(gaps):
        return wanted
    usual = wanted or float(np.sort(gaps)[(len(gaps) - 1) // 2])
    for row in np.flatnonzero((gaps <= 0) | (np.abs(gaps - usual) > 20 * _SAME_SHARE * usual))[:1]:
        before, after = table.text(column)[row : row + 2]
        problem = "there is a gap" if gaps[row] > usual > 0 else "the rows repeat or are uneven"
        raise table.error(
            int(row) + 1,
            f"{problem} between {before} and {after} in '{column}'. "
            "Give evenly spaced rows, in order.",
        )
    return wanted or float(gaps.mean())

"""Columns over time, as one value for each step of a series."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.notes import Caveat
from dss_opf.problem.markets import Market
from dss_opf.problem.series import SeriesStudy, duration
from dss_opf.tables import choice, numbers, units, zones
from dss_opf.tables.dates import HOUR_S
from dss_opf.tables.reader import read_table
from dss_opf.tables.reshape import reshaped
from dss_opf.tables.table import Table
from dss_opf.tables.time_columns import TimeColumns
from dss_opf.tables.timeline import Timeline, read_timeline
from dss_opf.tables.written_times import Hints

_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class TimeTable:
    """Evenly spaced rows in order. Each holds for one interval."""

    table: Table
    timeline: Timeline
    columns: dict[str, ndarray]
    # What each column measures, as `tables.units.Unit.base`, if the table says so.
    units: dict[str, str] = field(default_factory=dict)
    # The table's own columns that these came from.
    sources: tuple[str, ...] = ()

    @property
    def interval_s(self) -> float | None:
        """None where a row is a step."""
        return self.timeline.interval_s

    def time_at(self, elapsed_s: float) -> datetime:
        """What the table's own clock shows so long after its first row, with any UTC offset."""
        line = self.timeline
        row = int(np.clip(elapsed_s // (self.interval_s or np.inf), 0, len(line.rows) - 1))
        wall_s = line.wall_s[row] + elapsed_s - row * (self.interval_s or 0)
        moment = _EPOCH + timedelta(seconds=round(float(wall_s), 3))
        if line.utc_offset_s is None:
            return moment
        return moment.replace(tzinfo=timezone(timedelta(seconds=float(line.utc_offset_s[row]))))

    def elapsed_s(self, moment: datetime) -> float:
        """The inverse of `time_at`. Unless both have an offset, the two clocks are taken as one."""
        if moment.tzinfo and self.timeline.utc_offset_s is not None:
            return (moment - self.time_at(0)).total_seconds()
        wanted_s, wall_s = (
            (moment.replace(tzinfo=None) - _EPOCH).total_seconds(),
            self.timeline.wall_s,
        )
        ahead = wall_s + (self.interval_s or 0) > wanted_s
        row = int(ahead.argmax()) if ahead.any() else len(wall_s) - 1
        return float(row * (self.interval_s or 0) + wanted_s - wall_s[row])

    def steps_covered(self, step_s: float, offset_s: float) -> int:
        """How many whole steps the rows last, from so long after the first."""
        return int((len(self.table) * (self.interval_s or step_s) - offset_s) / step_s + 1e-6)

    def by_step(
        self, steps: int, step_s: float, offset_s: float, repeat: bool
    ) -> dict[str, ndarray]:
        """Each column's mean over each step. With `repeat`, the rows begin again at their end."""
        rows, interval_s = len(self.table), self.interval_s or step_s
        edges = np.round((offset_s + step_s * np.arange(steps + 1)) / interval_s, 7)
        names = ", ".join(f"'{name}'" for name in list(self.columns)[:3])
        if edges[-1] > rows and not repeat:
            raise self.table.refusal(
                f"{names} is too short: its {rows:,} rows of {duration(interval_s)} cover "
                f"{int((edges[1:] <= rows).sum()):,} of the {steps:,} steps. "
                "Add rows, give fewer --steps, or use --repeat-tables."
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


def read_rows(source: str | pd.DataFrame, expected: Sequence[str], study: SeriesStudy) -> Table:
    """A table of prices or profiles, as text."""
    given = source if isinstance(source, pd.DataFrame) else Path(source)
    table = read_table(given, expected=expected, decimal=study.decimal, timed=True)
    if not len(table):
        raise table.refusal("has no rows. Give one for each step.")
    return reshaped(table)


def share_a_table(study: SeriesStudy) -> bool:
    """Whether the prices and the profiles are columns of one file or DataFrame."""
    if isinstance(study.prices, str) and isinstance(study.profiles, str):
        return os.path.abspath(study.prices) == os.path.abspath(study.profiles)
    return study.prices is study.profiles


def in_order(
    table: Table, times: TimeColumns, columns: list[str], study: SeriesStudy, market: Market
) -> tuple[Table, Timeline]:
    """The table with one row for each interval, from the earliest on."""
    own, asked = (zones.by_name(name) if name else None for name in (market.zone, study.timezone))
    hints = Hints(
        order=study.dates,
        likely_order=market.order,
        ending=study.timestamps == "end" if study.timestamps else market.ending,
        zone=own or asked,
        clock=asked or own,
        origin_s=(study.hour or 0) * HOUR_S,
    )
    blank = np.all([[*map(numbers.is_missing, table.text(name))] for name in columns], axis=0)
    timeline = read_timeline(table, times, hints, blank)
    return table.take(timeline.rows.tolist()), timeline


def note_unused(table: Table, columns: list[str], remedy: str) -> None:
    """Name the columns that were passed over, but for those that only label the whole table."""
    of_units = units.unit_column(table)
    labels = [
        table.labels[name]
        for name in columns
        if name != of_units and (table.is_numeric(name) or len({*table.text(name)}) > 1)
    ]
    if labels:
        message = f"these columns are ignored: {choice.quoted(labels)}.{remedy}"
        table.notes.append(Caveat(table.about(message)))

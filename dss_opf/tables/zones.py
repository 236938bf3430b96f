"""Time zones, and the hours that their clocks skip and repeat."""

from __future__ import annotations

import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.tables.dates import HOUR_S

# Abbreviations that leave no doubt, each with a zone that keeps that time.
_ABBREVIATIONS = {
    "Europe/Brussels": "cet cest mez mesz",
    "Europe/Helsinki": "eet eest",
    "Europe/Lisbon": "wet",
    "Europe/London": "bst",
    "America/New_York": "ept edt",
    "America/Chicago": "cpt cdt",
    "America/Denver": "mpt mdt",
    "America/Los_Angeles": "ppt pdt",
    "Australia/Sydney": "aedt",
    "Australia/Brisbane": "aest",
    "Pacific/Auckland": "nzst nzdt",
}


def by_name(name: str) -> tzinfo:
    """A zone such as Europe/Berlin, in any letter case. An unknown one raises KeyError."""
    return _every_zone()[name.lower()]


@cache
def _every_zone() -> dict[str, tzinfo]:
    return {name.lower(): zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()}


def named_in(words: str) -> tzinfo | None:
    """The zone that a header or a time names, as in `MTU (CET/CEST)` or `Time (UTC+01:00)`."""
    lower = words.lower()
    found = set(re.findall("[a-z]+", lower))
    region = re.search(r"[a-z]{4,}/[a-z_]+", lower)
    if region and region[0] in _every_zone():
        return by_name(region[0])
    for name, abbreviations in _ABBREVIATIONS.items():
        if found & {*abbreviations.split()}:
            return zoneinfo.ZoneInfo(name)
    if fixed := re.search(r"(?:utc|gmt) ?([-+])([01]?\d):?([0-5]\d)?", lower):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(offset if fixed[1] == "+" else -offset)
    return UTC if re.search(r"(utc|gmt)(?![a-z])|(?<![a-z])(utc|gmt)", lower) else None


def _offsets_s(wall_s: float, zone: tzinfo) -> tuple[float, float]:
    """A local time's UTC offset before and after any change of the clock that it falls in."""
    moment = (datetime(1970, 1, 1) + timedelta(seconds=float(wall_s))).replace(tzinfo=zone)
    before, after = (moment.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return before.total_seconds(), after.total_seconds()


def changes_by(jump_s: int, wall_s: float, zone: tzinfo | None) -> bool:
    """Whether a jump of the clock skips or repeats this local time: in `zone`, or anywhere."""
    candidates = [zone] if zone else _every_zone().values()
    return any(b - a == jump_s for a, b in (_offsets_s(wall_s, each) for each in candidates))


def offset_s(wall_s: float, zone: tzinfo, repeated: bool) -> float:
    """The UTC offset of a local time, or of its second coming."""
    return _offsets_s(wall_s, zone)[repeated]


def agree(one: tzinfo, other: tzinfo) -> bool:
    """Whether two zones keep the same time, in winter and in summer."""
    days = [datetime(2025, month, 15) for month in (1, 7)]
    return all(one.utcoffset(day) == other.utcoffset(day) for day in days)


def offsets_at(utc_s: ndarray, zone: tzinfo) -> ndarray:
    """A zone's UTC offset at each instant."""
    instants = pd.DatetimeIndex(utc_s.astype("datetime64[s]"))
    local = instants.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return (local - instants).total_seconds().to_numpy()


def clock_changes_s(
    wall_s: ndarray, repeated: ndarray, zone: tzinfo | None, slack_s: float
) -> ndarray:
    """How far daylight saving has moved the clock at each of these local times, in any order.

    `repeated` marks the second coming of a time. A row that was stamped by its end may have
    been written `slack_s` later. A gap or a repeat that no change explains is left as it is.
    """

    def explained(jump_s: int, at_s: float) -> bool:
        return any(changes_by(jump_s, at_s + late_s, zone) for late_s in {0.0, slack_s})

    moved_s, times = np.zeros(len(wall_s)), np.unique(wall_s)
    gaps = np.diff(times)
    # An hour is skipped where a gap is an hour longer than the one before it or after it.
    beside = np.minimum(np.append(np.inf, gaps[:-1]), np.append(gaps[1:], np.inf))
    for at in np.flatnonzero((gaps - beside == HOUR_S) & (beside <= HOUR_S))[:100]:
        if explained(HOUR_S, times[at + 1] - HOUR_S):
            moved_s[wall_s > times[at]] += HOUR_S
    twice = np.unique(wall_s[repeated])
    for hour in np.split(twice, np.flatnonzero(np.diff(twice) >= HOUR_S) + 1)[:100]:
        if len(hour) and explained(-HOUR_S, hour[0]):
            moved_s[(wall_s > hour[-1]) | (repeated & (wall_s >= hour[0]))] -= HOUR_S
    return moved_s

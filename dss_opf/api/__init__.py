"""The functions that users call, and the results that they get."""

from dss_opf.api.commands import hosting, inspect, series, solve, validate
from dss_opf.api.results import (
    HostingResult,
    Overview,
    Result,
    ScheduleVerdict,
    SeriesResult,
    Verdict,
)

__all__ = [
    "HostingResult",
    "Overview",
    "Result",
    "ScheduleVerdict",
    "SeriesResult",
    "Verdict",
    "hosting",
    "inspect",
    "series",
    "solve",
    "validate",
]

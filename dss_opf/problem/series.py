"""The options of a time series."""

from __future__ import annotations

import os
import re
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from dss_opf.problem.coupling import COUPLINGS
from dss_opf.problem.options import Lower, combined, option
from dss_opf.problem.study import (
    CONTROL_HELP,
    DEFAULT_CONTROLS,
    ControlList,
    Hour,
    Method,
    Mode,
    Study,
)

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(
    r"(\d+\.?\d*|\.\d+)?\s*(s(?:ec(?:ond)?)?|m(?:in(?:ute)?)?|h(?:r|our)?|d(?:ay)?)s?"
)
# A leap year. A longer step can only be a mistake in the unit.
_LONGEST_STEP_S = 366 * 86400


def seconds(duration: str) -> float:
    """The length of a step such as `15min`."""
    found = _DURATION.fullmatch(duration.strip().lower())
    if not found or duration.strip().lower().lstrip("0123456789. ") == "ms":
        raise ValueError("give a length with its unit, such as 15min, 1h or 30s")
    return float(found[1] or 1) * _SECONDS[found[2][0]]


def duration(length_s: float) -> str:
    """The inverse of `seconds`, in the largest unit that divides the length."""
    unit, size = next((u for u in (("h", 3600), ("min", 60)) if length_s % u[1] == 0), ("s", 1))
    return f"{length_s / size:.12g}{unit}"


def _step(value: Any) -> str:
    length_s = value.total_seconds() if isinstance(value, timedelta) else seconds(str(value))
    if not 1e-3 <= length_s <= _LONGEST_STEP_S:
        raise ValueError("give a length from a millisecond to a year, such as 15min")
    return duration(length_s)


def _table(value: Any) -> Any:
    import pandas as pd

    if isinstance(value, pd.Series):
        return value.to_frame("price" if value.name is None else value.name)
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if not isinstance(value, pd.DataFrame):
        raise ValueError("give the path of an .xlsx or CSV file, or a DataFrame")
    return value


def _zone(value: Any) -> str:
    from dss_opf.tables import zones

    try:
        return str(zones.by_name(str(value)))
    except KeyError:
        raise ValueError("give the name of a time zone, such as Europe/Berlin or UTC") from None


def _price_unit(value: Any) -> Any:
    return {"kwh": "kWh", "mwh": "MWh"}.get(str(value).lower().rpartition("/")[2], value)


def _pairs(value: Any) -> Any:
    if isinstance(value, dict) or not isinstance(value, str | list | tuple):
        return value
    pairs = [str(item).rpartition("=") for item in ([value] if isinstance(value, str) else value)]
    if not all(header and name for header, _, name in pairs):
        raise ValueError('give a header, = and what follows it, such as "GHI=pvsystem.*"')
    return {header.strip(): name.strip() for header, _, name in pairs}


def _name(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


# The options that say how to read the prices and the profiles.
PRICE_OPTIONS = ("price_column", "price_zone", "price_unit")
TABLE_OPTIONS = (*PRICE_OPTIONS, "profile_columns", "timestamps", "timezone", "decimal", "dates")
Count = Annotated[int, Field(ge=1)]
TableSource = Annotated[
    Any,
    BeforeValidator(_table),
    PlainSerializer(lambda value: value if isinstance(value, str | None) else "a DataFrame"),
]


if TYPE_CHECKING:
    # Only a coupling's own file reads its options, but for these.
    from dss_opf.problem.coupling.peak import PeakOptions
    from dss_opf.problem.coupling.stored_energy import EnergyOptions

    class _CouplingOptions(PeakOptions, EnergyOptions): ...
else:
    _CouplingOptions = combined("_CouplingOptions", (coupling.options for coupling in COUPLINGS))


class SeriesStudy(_CouplingOptions, Study):
    """Everything that a time series can be told. What is None is taken from the circuit."""

    control: ControlList = option((*DEFAULT_CONTROLS, "storage"), "LIST", CONTROL_HELP)
    method: Method = option("auto", "WORD", "auto (a local optimum and a lower bound), or local.")
    hour: Hour | None = option(
        None, "H", "The hour on OpenDSS's clock at which step 1 begins. Default: 0."
    )
    mode: Mode | None = option(
        None, "WORD", "daily or yearly: which LoadShapes to play. Default: those it has."
    )
    steps: int | None = option(
        None, "N", "How many steps. Default: as long as the circuit's shapes last."
    )
    step: Annotated[str, BeforeValidator(_step)] | None = option(
        None, "LENGTH", "The length of a step, such as 15min or 1h. Default: the shapes' own."
    )
    prices: TableSource = option(
        None,
        "FILE",
        "The price of energy at the source, by step, hour or timestamp: a CSV file or a "
        "workbook, such as a market's download.",
    )
    price_column: Annotated[str, BeforeValidator(_name)] | None = option(
        None, "HEADER", "The column of prices, where a table has several."
    )
    price_zone: Annotated[str, BeforeValidator(_name)] | None = option(
        None, "NAME", "The zone or node, where a table has prices for several."
    )
    price_unit: Annotated[Literal["kWh", "MWh"], BeforeValidator(_price_unit)] | None = option(
        None, "WORD", "kWh or MWh: what a price is for, where a table does not say. Default: kWh."
    )
    profiles: TableSource = option(
        None,
        "FILE",
        "Multipliers to play in place of the circuit's shapes, in columns named like load.*, "
        "pvsystem.roof1 or loadshape.sun.",
    )
    profile_columns: Annotated[dict[str, str], BeforeValidator(_pairs)] = option(
        {},
        "HEADER=NAME",
        "Read a column as if it had this name, as in GHI=pvsystem.*. Give the flag once for "
        "each column.",
    )
    timestamps: Annotated[Literal["start", "end"], Lower] | None = option(
        None,
        "WORD",
        "start or end: where in its interval a table's time stands. Default: as its header "
        "says, or else start.",
    )
    timezone: Annotated[str, BeforeValidator(_zone)] | None = option(
        None,
        "ZONE",
        "The feeder's clock, such as Europe/Berlin. Times with a UTC offset are put on it, and "
        "others are taken to be on it.",
    )
    start: datetime | None = option(
        None,
        "TIME",
        "When the first step begins, in tables with timestamps, such as 2024-06-01T00:00 or "
        "2024-06-01T00:00+02:00. Default: their first row.",
    )
    repeat_tables: bool = option(False, "", "Begin the prices and profiles again where they end.")
    horizon: Count | None = option(
        None,
        "N",
        "Plan batteries and operations this many steps ahead. Default: the whole study, or two "
        "days of a long one.",
    )
    advance: Count | None = option(
        None, "N", "Keep this many steps of each plan. Default: half the horizon."
    )
    workers: int = option(1, "N", "Run independent steps in this many processes.", ge=1, le=1024)
    scheduler: str | None = option(
        None, "ADDRESS", "Run them on this Dask scheduler's workers instead."
    )
    # Once settled: `start` with the UTC offset that a table gave it, for tables that come later.
    _start_instant: datetime | None = None

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if self.method in ("bfm", "bim"):
            raise ValueError(
                f"A series cannot use --method {self.method}: the relaxations solve one instant. "
                "Use --method auto or local, or dss-opf solve"
            )
        if self.extra_cost and self.objective == "peak":
            raise ValueError(
                "extra_cost adds up over the steps, and the objective peak does not. Use "
                "objective='cost' with a demand_charge"
            )
        if self.advance and self.advance > (self.horizon or 0):
            raise ValueError(f"--advance {self.advance} needs a --horizon of at least that")
        if self.scheduler and self.workers > 1:
            raise ValueError("--scheduler uses that cluster's own workers. Leave out --workers")
        return self

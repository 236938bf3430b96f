"""The options of a time series."""

from __future__ import annotations

import os
import re
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from dss_opf.problem.study import Lower, Study, _controls
from dss_opf.tables import zones

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(
    r"(\d+\.?\d*|\.\d+)?\s*(s(?:ec(?:ond)?)?|m(?:in(?:ute)?)?|h(?:r|our)?|d(?:ay)?)s?"
)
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
    if isinstance(value, pd.Series):
        return value.to_frame("price" if value.name is None else value.name)
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if not isinstance(value, pd.DataFrame):
        raise ValueError("give the path of an .xlsx or CSV file, or a DataFrame")
    return value


def _zone(value: Any) -> str:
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
    PlainSerializer(lambda value: "a DataFrame" if isinstance(value, pd.DataFrame) else value),
]


class SeriesStudy(Study):
    """Everything that a time series can be told. What is None is taken from the circuit."""

    control: Annotated[tuple[str, ...], BeforeValidator(_controls)] = (
        *Study.model_fields["control"].default,
        "storage",
    )
    steps: int | None = None
    step: Annotated[str, BeforeValidator(_step)] | None = None
    prices: TableSource = None
    profiles: TableSource = None
    price_column: Annotated[str, BeforeValidator(_name)] | None = None
    price_zone: Annotated[str, BeforeValidator(_name)] | None = None
    price_unit: Annotated[Literal["kWh", "MWh"], BeforeValidator(_price_unit)] | None = None
    profile_columns: Annotated[dict[str, str], BeforeValidator(_pairs)] = Field(default={})
    timestamps: Annotated[Literal["start", "end"], Lower] | None = None
    timezone: Annotated[str, BeforeValidator(_zone)] | None = None
    start: datetime | None = None
    repeat_tables: bool = False
    horizon: Count | None = None
    advance: Count | None = None
    battery_end: Annotated[Literal["no-emptier", "same", "free"], Lower] = "no-emptier"
    tap_cost: Annotated[float, Field(ge=0)] = 0.0
    capacitor_cost: Annotated[float, Field(ge=0)] = 0.0
    max_tap_operations: Annotated[int, Field(ge=0)] | None = None
    max_capacitor_operations: Annotated[int, Field(ge=0)] | None = None
    workers: Annotated[int, Field(ge=1, le=1024)] = 1
    scheduler: str | None = None
    # Once settled: `start` with the UTC offset that a table gave it, for tables that come later.
    _start_instant: datetime | None = None

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if self.method in ("bfm", "bim"):
            raise ValueError(
                f"A series cannot use --method {self.method}: the relaxations solve one instant. "
                "Use --method auto or local, or dss-opf solve"
            )
        if self.advance and self.advance > (self.horizon or 0):
            raise ValueError(f"--advance {self.advance} needs a --horizon of at least that")
        if self.scheduler and self.workers > 1:
            raise ValueError("--scheduler uses that cluster's own workers. Leave out --workers")
        return self

    def operation_cost(self, element: str) -> float:
        """What it costs to move a tap changer or a capacitor by one position."""
        return self.capacitor_cost if element.startswith("capacitor.") else self.tap_cost

    def max_operations(self, element: str) -> float:
        """How many positions it may move in a day."""
        bank = element.startswith("capacitor.")
        most = self.max_capacitor_operations if bank else self.max_tap_operations
        return float("inf") if most is None else most

"""The options of a time series."""

from __future__ import annotations

import os
import re
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from dss_opf.problem.study import Lower, Study, _controls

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
        raise ValueError("give the path of a CSV file, or a DataFrame")
    return value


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

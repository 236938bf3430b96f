"""What the validator found."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from dss_opf.problem.violation import Violation


@dataclass(frozen=True)
class Validation:
    """OpenDSS's verdict on a state. Every figure but the last is OpenDSS's own."""

    passed: bool
    violations: tuple[Violation, ...]  # worst first within each kind
    overloads: tuple[Violation, ...] = field(repr=False)  # of normal ratings, limited or not
    objective: float
    losses_kw: float
    curtailed_kw: float
    source_kw: float
    source_kvar: float
    vmin_pu: float
    vmax_pu: float
    max_voltage_error_pu: float  # between our own power flow and OpenDSS

    def summary(self) -> dict[str, Any]:
        """The verdict as JSON takes it."""
        return {key: _plain(value) for key, value in vars(self).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [{key: _plain(part) for key, part in asdict(item).items()} for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""What the validator found."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from dss_opf.problem.violation import Violation


@dataclass(frozen=True)
class Validation:
    """OpenDSS's verdict on a state. Every figure but the last is OpenDSS's own.

    Attributes:
        passed: Whether there is no violation.
        violations: All that is wrong, worst first within each kind.
        overloads: Branches above their normal rating, whether or not ratings are limits.
        objective: The study's objective in this state.
        losses_kw: What all branches lose.
        curtailed_kw: PV power that is available but unused.
        source_kw: The real power that all sources deliver. It is negative while the feeder exports.
        source_kvar: The reactive power that they deliver.
        vmin_pu: The lowest of the voltages that the limits apply to.
        vmax_pu: The highest of them.
        max_voltage_error_pu: The largest difference between our own power flow and OpenDSS.
    """

    passed: bool
    violations: tuple[Violation, ...]
    overloads: tuple[Violation, ...] = field(repr=False)
    objective: float
    losses_kw: float
    curtailed_kw: float
    source_kw: float
    source_kvar: float
    vmin_pu: float
    vmax_pu: float
    max_voltage_error_pu: float

    def summary(self) -> dict[str, Any]:
        """The verdict as JSON takes it."""
        return {key: _plain(value) for key, value in vars(self).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [{key: _plain(part) for key, part in asdict(item).items()} for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

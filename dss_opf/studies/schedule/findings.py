"""What goes wrong over the steps of a schedule, once for each place."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import pandas as pd

from dss_opf.problem.limits import LIMIT_KINDS
from dss_opf.problem.violation import Violation

_BY_DEGREE = {*LIMIT_KINDS, "overload"}
# What OpenDSS makes of a step may only follow from another of its faults.
_EFFECTS = ("delivery", "prediction", "convergence")


@dataclass
class _Recurring:
    violation: Violation
    step: int  # of that violation
    first_step: int
    last_step: int
    steps: int = 1


def _excess(violation: Violation) -> float:
    """Limits have a worst step. Of any other fault the first counts, which may cause the rest."""
    if violation.kind not in _BY_DEGREE:
        return 0.0
    return abs((violation.value or 0) - (violation.limit or 0)) / (abs(violation.limit or 0) or 1)


class Findings:
    """A voltage that is too high all day must not bury a battery that runs empty at night."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str, str], _Recurring] = {}

    def add(self, step: int, violations: Iterable[Violation]) -> None:
        """Take in a step's violations. Steps come in order, from 1."""
        for new in violations:
            key = new.kind, new.element, new.bus
            known = self._found.setdefault(key, _Recurring(new, step, step, step))
            known.steps, known.last_step = known.steps + (step > known.last_step), step
            if _excess(new) > _excess(known.violation):
                known.violation, known.step = new, step

    def _in_order(self) -> list[_Recurring]:
        """Faults as they came, then limits from the worst."""

        def rank(found: _Recurring) -> tuple[bool, float, int, bool]:
            own = found.violation
            return own.kind in _BY_DEGREE, -_excess(own), found.step, own.kind in _EFFECTS

        return sorted(self._found.values(), key=rank)

    def violations(self) -> tuple[Violation, ...]:
        """Each with its step in its message."""
        return tuple(
            replace(found.violation, message=f"Step {found.step}: {found.violation}")
            for found in self._in_order()
        )

    def to_frame(self) -> pd.DataFrame:
        """The content of `violations.csv`."""
        own = [key.name for key in fields(Violation)]
        rows = [vars(found) | vars(found.violation) for found in self._in_order()]
        return pd.DataFrame(rows, columns=["step", *own, "steps", "first_step", "last_step"])

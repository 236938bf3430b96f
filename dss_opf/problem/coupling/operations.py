"""Tap and capacitor operations, priced or limited for each day."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

from dss_opf.lazy import np
from dss_opf.problem.coupling.base import Coupling, MoveLimits, Timespan, Transition
from dss_opf.problem.options import Options, option
from dss_opf.problem.violation import Violation, fault

if TYPE_CHECKING:
    from numpy import ndarray
    from pandas import DataFrame


class OperationOptions(Options):
    tap_cost: float = option(
        0.0, "COST", "Add this to the objective for each position that a tap moves.", ge=0
    )
    capacitor_cost: float = option(
        0.0, "COST", "The same for each capacitor step that is switched.", ge=0
    )
    max_tap_operations: int | None = option(
        None, "N", "The most positions that a tap changer may move in a day.", ge=0
    )
    max_capacitor_operations: int | None = option(
        None, "N", "The same for a capacitor's steps.", ge=0
    )


class Operations(Coupling):
    """It carries how far each of the dials' elements has moved today."""

    name, options = "operations", OperationOptions

    @classmethod
    def of(cls, span: Timespan) -> Self | None:
        own, names = cls(span), span.problem.dial_elements
        return own if any(own._cost(n) or own._most(n) < np.inf for n in names) else None

    def _noun(self, element: str) -> str:
        return "capacitor" if element.startswith("capacitor.") else "tap"

    def _cost(self, element: str) -> float:
        return getattr(self.span.study, f"{self._noun(element)}_cost")

    def _most(self, element: str) -> float:
        most = getattr(self.span.study, f"max_{self._noun(element)}_operations")
        return np.inf if most is None else most

    def _moved_today(self, state: ndarray, step: int) -> dict[str, int]:
        today = state * (self.span.day(step - 1) == self.span.day(step))
        return dict(zip(self.span.problem.dial_elements, today.tolist(), strict=True))

    def start(self) -> ndarray:
        return np.zeros(len(self.span.problem.dial_elements), int)

    def played(self, state: ndarray, step: Transition) -> tuple[ndarray, list[Violation]]:
        (before, after), moved, found = step.positions, [], []
        for name, earlier in self._moved_today(state, step.step).items():
            moved.append(earlier + abs(after[name] - before[name]))
            if moved[-1] > max(most := self._most(name), earlier):
                message = f"has moved {moved[-1]} positions today, and may move {most:g}."
                found.append(fault("operations", name, message, moved[-1], most))
        return np.array(moved, int), found

    def move_limits(self, state: ndarray, first: int, count: int) -> MoveLimits:
        span, dials, moved = self.span, self.span.problem.dials, self._moved_today(state, first)
        day = span.day(first + np.arange(count)) - span.day(first)
        cost = [sum(map(self._cost, dial.elements)) / span.hours for dial in dials]
        allowed = np.tile([float(self._most(d.elements[0])) for d in dials], (day[-1] + 1, 1))
        allowed[0] -= [max(moved[name] for name in dial.elements) for dial in dials]
        return MoveLimits(np.array(cost), day, np.maximum(allowed, 0.0))

    @classmethod
    def cost(cls, study: Any, steps: DataFrame, prefix: str) -> float:
        return float(
            sum(
                getattr(study, f"{noun}_cost") * steps[f"{prefix}{noun}_operations"].sum()
                for noun in ("tap", "capacitor")
            )
        )

    def dual_term(self, prices: ndarray, kw_range: ndarray, steps: DataFrame) -> float:
        """The steps' bounds hold at the positions chosen, and those fix this cost."""
        return self.cost(self.span.study, steps, "")

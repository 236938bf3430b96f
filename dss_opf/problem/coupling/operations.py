"""The operations of discrete controls, priced or limited for each day."""

from __future__ import annotations

from math import ceil
from typing import TYPE_CHECKING, Any, Self

from pydantic import create_model

from dss_opf.lazy import np
from dss_opf.network.discrete import DISCRETE, kind_of
from dss_opf.network.discrete.base import DiscreteControl
from dss_opf.problem.coupling.base import Coupling, MoveLimits, Timespan, Transition
from dss_opf.problem.options import Options, option
from dss_opf.problem.violation import Violation, fault

if TYPE_CHECKING:
    from numpy import ndarray
    from pandas import DataFrame


def option_names(kind: type[DiscreteControl]) -> tuple[str, str]:
    """The options that price and limit one kind's operations."""
    return f"{kind.noun}_cost", f"max_{kind.noun}_operations"


def is_counted(study: Any, kind: type[DiscreteControl]) -> bool:
    """Whether a study prices or limits them."""
    cost, most = (getattr(study, name) for name in option_names(kind))
    return bool(cost) or most is not None


def _options() -> type[Options]:
    fields: dict[str, Any] = {}
    for kind in DISCRETE:
        cost, most = option_names(kind)
        priced = f"Add this to the objective for each position that a {kind.noun} moves."
        limited = f"The most positions that a {kind.noun} may move in a day."
        fields[cost] = float, option(0.0, "COST", priced, ge=0)
        fields[most] = int | None, option(None, "N", limited, ge=0)
    return create_model("OperationOptions", __base__=Options, **fields)


class Operations(Coupling):
    """It carries how far each of the discrete controls has moved today."""

    name, options = "operations", _options()

    @classmethod
    def of(cls, span: Timespan) -> Self | None:
        kinds = map(kind_of, span.problem.discrete_elements)
        return cls(span) if any(is_counted(span.study, kind) for kind in kinds) else None

    def _cost(self, element: str) -> float:
        return getattr(self.span.study, option_names(kind_of(element))[0])

    def _most(self, element: str) -> float:
        most = getattr(self.span.study, option_names(kind_of(element))[1])
        return np.inf if most is None else most

    def _moved_today(self, state: ndarray, step: int) -> dict[str, int]:
        today = state * (self.span.day(step - 1) == self.span.day(step))
        return dict(zip(self.span.problem.discrete_elements, today.tolist(), strict=True))

    def start(self) -> ndarray:
        return np.zeros(len(self.span.problem.discrete_elements), int)

    def played(self, state: ndarray, step: Transition) -> tuple[ndarray, list[Violation]]:
        (before, after), moved, found = step.positions, [], []
        for name, earlier in self._moved_today(state, step.step).items():
            moved.append(earlier + abs(after[name] - before[name]))
            if moved[-1] > max(most := self._most(name), earlier):
                message = f"has moved {moved[-1]} positions today, and may move {most:g}."
                found.append(fault("operations", name, message, moved[-1], most))
        return np.array(moved, int), found

    def move_limits(self, state: ndarray, first: int, count: int) -> MoveLimits:
        span, integers, moved = (
            self.span,
            self.span.problem.integers,
            self._moved_today(state, first),
        )
        day = span.day(first + np.arange(count)) - span.day(first)
        cost = [sum(map(self._cost, variable.elements)) / span.hours for variable in integers]
        allowed = np.tile([float(self._most(d.elements[0])) for d in integers], (day[-1] + 1, 1))
        allowed[0] -= [max(moved[name] for name in variable.elements) for variable in integers]
        allowed, spare = np.maximum(allowed, 0.0), None
        later = np.arange(first + count, min(span.steps, first + count + ceil(24 / span.hours)))
        if unseen := np.count_nonzero(span.day(later) == span.day(first + count - 1)):
            seen, spare = np.count_nonzero(day == day[-1]), allowed.copy()
            # These steps' share, halved, since a later step may have to undo each move.
            spare[-1] = np.floor(allowed[-1] * seen / (seen + unseen) / 2)
        return MoveLimits(np.array(cost), day, allowed, spare)

    @classmethod
    def cost(cls, study: Any, steps: DataFrame, prefix: str) -> float:
        counts = {kind: steps[f"{prefix}{kind.noun}_operations"].sum() for kind in DISCRETE}
        return float(sum(getattr(study, option_names(k)[0]) * n for k, n in counts.items()))

    def dual_term(self, prices: ndarray, kw_range: ndarray, steps: DataFrame) -> float:
        """The steps' bounds hold at the positions chosen, and those fix this cost."""
        return self.cost(self.span.study, steps, "")

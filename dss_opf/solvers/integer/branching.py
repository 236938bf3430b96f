"""Branch and bound over the integers, on one quadratic model."""

from __future__ import annotations

import heapq
from collections.abc import Container, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dss_opf.solvers.continuous import local
from dss_opf.solvers.continuous.active_set import Unsolved
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.continuous.step import Ends, Step, StepSolver
from dss_opf.solvers.integer.expansion import IntegerExpansion
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution, violation

# A setpoint may pass its circle by this share in the search, which the exact solve then mends.
CIRCLE_SLACK = 3e-4
# A position this near a whole number is one: an interior-point method never quite reaches a bound,
# and a thousandth of a tap changes nothing that matters.
WHOLE = 1e-3
Setting = tuple[int, ...]


def whole(positions: Iterable[float]) -> Setting:
    """The setting nearest to some positions."""
    return tuple(round(float(position)) for position in positions)


def step_ends(low: ndarray, high: ndarray, here: ndarray, reach: ndarray) -> Ends:
    """Ranges of positions, as those of a step from `here`."""
    # A hair of room keeps an interior in a range of one position.
    return (low - 1e-6 - here) / reach, (high + 1e-6 - here) / reach


def influence(solver: StepSolver, reach: ndarray) -> ndarray:
    """How far one position of each variable moves the limits.

    Those that move them most are best fixed first, since the rest can make up for them.
    """
    moves = np.eye(solver.region.size)[-len(reach) :] / reach[:, None]
    return np.array([np.abs(solver.program.all_rows(move)).sum() for move in moves])


class BoxOptimum(NamedTuple):
    """The model's optimum within some ranges of positions."""

    cost: float
    position: ndarray
    x: ndarray
    step: Step | None = None  # from the interior-point method, to start the next


class Candidate(NamedTuple):
    """A whole setting, with the model's change of cost and its step there."""

    cost: float
    setting: Setting
    x: ndarray


@dataclass(order=True)
class _Node:
    """Ranges of positions, and a cost that nothing within them can beat."""

    floor: float
    low: ndarray = field(compare=False)
    high: ndarray = field(compare=False)
    parent: Step | None = field(compare=False)


@dataclass(frozen=True, eq=False)
class Branching:
    """The model around the setting `here`. Moving a variable away from `home` costs `move_cost`.

    If it is `strict`, it may pass over all that breaks a limit, which is far quicker.
    """

    solver: StepSolver
    here: ndarray
    reach: ndarray
    home: ndarray
    move_cost: ndarray
    strict: bool = True

    @classmethod
    def at(
        cls, model: Model, near: Solution, home: ndarray, move_cost: ndarray, optimism: float = 0.0
    ) -> Branching:
        """The model at a solution, with the limits eased by `optimism`."""
        model, point = model.at(near.positions), near.point
        expansion, weight = IntegerExpansion(model, point), local.WEIGHTS[0] * model.problem.worth
        # The multipliers of broken limits are the penalty's, and would swamp all other curvature.
        curvature = expansion.curvature(near.multipliers * point.feasible)
        solver = StepSolver(
            local.program_for(expansion, curvature, reused=True),
            point.excess - optimism,
            Region.around(model.problem.units, point.kva, model.scale_kva, len(home)),
            weight,
            1e3 * local.precision(model, point) + 1e-6 * weight * violation(point.excess),
            near.multipliers > 0,
            CIRCLE_SLACK,
        )
        return cls(solver, model.problem.setting(near.positions), expansion.reach, home, move_cost)

    def best(
        self,
        low: ndarray,
        high: ndarray,
        ceiling: float,
        known: Container[Setting],
        wanted: int,
        most_boxes: int,
        enough: float = 0.0,
    ) -> list[Candidate]:
        """Up to `wanted` settings, not yet `known`, that the model puts below `ceiling`.

        It dives towards the nearest whole positions, then resumes from the most promising box. Once
        it has them all, another must gain `enough` to take a place.
        """
        found: list[Candidate] = []
        waiting: list[_Node] = []
        box: _Node | None = _Node(-np.inf, low, high, None)
        for spent in range(most_boxes + 2 * len(low) + 2):
            if box is None:
                if not waiting or waiting[0].floor >= ceiling or spent >= most_boxes:
                    break
                box = heapq.heappop(waiting)
            cost, position, x, step = self.relax(box.low, box.high, box.parent)
            if cost >= ceiling:
                box = None
                continue
            nearest = np.rint(position)
            off = np.abs(position - nearest)
            if (variable := self._unpriced(box, position)) is not None:
                cut, upper = self.home[variable], position[variable] > self.home[variable]
                children = self._split(box, variable, cut if upper else cut - 1, cost, step)
            elif off.max() > WHOLE:
                variable = int(np.argmax((off > WHOLE) * off * self._influence))
                upper = nearest[variable] > position[variable]
                children = self._split(box, variable, np.floor(position[variable]), cost, step)
            else:
                if (setting := whole(nearest)) not in known:
                    found.append(Candidate(cost, setting, x))
                    found = sorted(found, key=lambda each: each.cost)[:wanted]
                    ceiling = found[-1].cost - enough if len(found) == wanted else ceiling
                for rest in self._without(box, nearest, cost, step) if cost < ceiling else ():
                    heapq.heappush(waiting, rest)
                box = None
                continue
            box = children[bool(upper)]
            heapq.heappush(waiting, children[not upper])
        return found

    @cached_property
    def _influence(self) -> ndarray:
        return (influence(self.solver, self.reach) + 1e-12) ** 2

    @cached_property
    def _priced(self) -> bool:
        return bool(self.move_cost.any())

    def _unpriced(self, box: _Node, position: ndarray) -> int | None:
        """A variable whose range straddles home, so that its cost of moving was not counted."""
        if not self._priced:
            return None
        away = np.abs(position - self.home)
        missed = (
            self.move_cost
            * away
            * ((box.low < self.home) & (box.high > self.home) & (away > WHOLE))
        )
        return int(missed.argmax()) if missed.any() else None

    def relax(self, low: ndarray, high: ndarray, like: Step | None = None) -> BoxOptimum:
        """The optimum with the positions as real numbers. `like` is the step of a similar box."""
        count, solver, moving = len(self.here), self.solver, 0.0
        gradient, ends = solver.program.gradient, step_ends(low, high, self.here, self.reach)
        if self._priced:
            slope = self.move_cost * ((low >= self.home) * 1.0 - (high <= self.home))
            gradient, moving = gradient.copy(), slope @ (self.here - self.home)
            gradient[-count:] += slope * self.reach
        if self.strict:
            with suppress(Unsolved):
                if (found := solver.within_limits(ends, gradient)) is None:
                    return BoxOptimum(np.inf, self.here, gradient)
                x = found[0]
                cost = moving + (gradient + solver.program.hessian @ x / 2) @ x
                return BoxOptimum(cost, self.here + x[-count:] * self.reach, x)
        step = solver.step(ends, like, gradient)
        position = np.clip(self.here + step.x[-count:] * self.reach, low, high)
        cost = moving + step.change + solver.weight * violation(step.excess)
        return BoxOptimum(cost, position, step.x, step)

    def excess_at(self, position: ndarray) -> ndarray:
        """Of every row, at some positions with the setpoints held."""
        x = np.zeros(self.solver.region.size)
        x[-len(position) :] = (position - self.here) / self.reach
        return self.solver.excess + self.solver.program.all_rows(x)

    @staticmethod
    def _split(
        box: _Node, variable: int, cut: float, cost: float, step: Step | None
    ) -> tuple[_Node, _Node]:
        below, above = box.high.copy(), box.low.copy()
        below[variable], above[variable] = cut, cut + 1
        return _Node(cost, box.low, below, step), _Node(cost, above, box.high, step)

    def _without(self, box: _Node, setting: ndarray, cost: float, step: Step | None) -> list[_Node]:
        """Boxes that cover all of `box` but the one setting."""
        rest = []
        for variable, value in enumerate(setting):
            below, box = self._split(box, variable, value - 1, cost, step)
            box, above = self._split(box, variable, value, cost, step)
            rest += [part for part in (below, above) if part.low[variable] <= part.high[variable]]
        return rest

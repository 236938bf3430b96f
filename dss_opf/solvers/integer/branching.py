"""Branch and bound over the integers, on one quadratic model."""

from __future__ import annotations

import heapq
from collections.abc import Container
from copy import copy
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from dss_opf.solvers.continuous.programs import AnyProgram
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.continuous.step import Step, best_step
from dss_opf.solvers.point import violation

# A position this near a whole number is one: an interior-point method never quite reaches a bound,
# and a thousandth of a tap changes nothing that matters.
WHOLE = 1e-3
Setting = tuple[int, ...]


@dataclass(order=True)
class _Node:
    """Ranges of positions, and a cost that nothing within them can beat."""

    floor: float
    low: ndarray = field(compare=False)
    high: ndarray = field(compare=False)
    parent: Step | None = field(compare=False)


@dataclass(frozen=True, eq=False)
class Branching:
    """The model around the setting `here`. Moving a variable away from `home` costs `move_cost`."""

    program: AnyProgram
    region: Region
    excess: ndarray
    weight: float
    tolerance: float
    here: ndarray
    reach: ndarray
    home: ndarray
    move_cost: ndarray

    def best(
        self,
        low: ndarray,
        high: ndarray,
        ceiling: float,
        known: Container[Setting],
        wanted: int,
        most_boxes: int,
    ) -> list[tuple[float, Setting, Step]]:
        """Up to `wanted` settings, not yet `known`, that the model puts below `ceiling`.

        It dives towards the nearest whole positions, then resumes from the most promising box.
        """
        found: list[tuple[float, Setting, Step]] = []
        waiting: list[_Node] = []
        box: _Node | None = _Node(-np.inf, low, high, None)
        for spent in range(most_boxes + 2 * len(low) + 2):
            if box is None:
                if not waiting or waiting[0].floor >= ceiling or spent >= most_boxes:
                    break
                box = heapq.heappop(waiting)
            cost, position, step = self._relax(box)
            if cost >= ceiling:
                box = None
                continue
            whole = np.rint(position)
            # Where a range straddles home, its cost of moving has not been counted.
            unpriced = (box.low < self.home) & (box.high > self.home) & (self.move_cost > 0)
            unpriced &= np.abs(position - self.home) > WHOLE
            off = np.abs(position - whole)
            if unpriced.any():
                variable = int(np.argmax(unpriced * self.move_cost * np.abs(position - self.home)))
                cut, upper = self.home[variable], position[variable] > self.home[variable]
                children = self._split(box, variable, cut if upper else cut - 1, cost, step)
            elif off.max() > WHOLE:
                variable = int(np.argmax(off))
                upper = whole[variable] > position[variable]
                children = self._split(box, variable, np.floor(position[variable]), cost, step)
            else:
                setting = tuple(int(value) for value in whole)
                if setting not in known:
                    found = sorted([*found, (cost, setting, step)], key=lambda each: each[0])[
                        :wanted
                    ]
                    ceiling = found[-1][0] if len(found) == wanted else ceiling
                for rest in self._without(box, whole, cost, step):
                    heapq.heappush(waiting, rest)
                box = None
                continue
            box = children[bool(upper)]
            heapq.heappush(waiting, children[not upper])
        return found

    def _relax(self, box: _Node) -> tuple[float, ndarray, Step]:
        count = len(self.here)
        slope = self.move_cost * ((box.low >= self.home) * 1.0 - (box.high <= self.home))
        program = copy(self.program)
        program.gradient = program.gradient.copy()
        program.gradient[-count:] += slope * self.reach
        # A hair of room keeps an interior in a range of one position.
        ends = (box.low - 1e-6 - self.here) / self.reach, (box.high + 1e-6 - self.here) / self.reach
        region = self.region.bounded(*ends)
        step = best_step(program, self.excess, region, self.weight, self.tolerance, box.parent)
        cost = step.change + slope @ (self.here - self.home) + self.weight * violation(step.excess)
        return cost, np.clip(self.here + step.x[-count:] * self.reach, box.low, box.high), step

    @staticmethod
    def _split(
        box: _Node, variable: int, cut: float, cost: float, step: Step
    ) -> tuple[_Node, _Node]:
        below, above = box.high.copy(), box.low.copy()
        below[variable], above[variable] = cut, cut + 1
        return _Node(cost, box.low, below, step), _Node(cost, above, box.high, step)

    def _without(self, box: _Node, whole: ndarray, cost: float, step: Step) -> list[_Node]:
        """Boxes that cover all of `box` but the one setting."""
        rest = []
        for variable, value in enumerate(whole):
            below, box = self._split(box, variable, value - 1, cost, step)
            box, above = self._split(box, variable, value, cost, step)
            rest += [part for part in (below, above) if part.low[variable] <= part.high[variable]]
        return rest

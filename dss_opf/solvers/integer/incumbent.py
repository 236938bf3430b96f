"""What a search for positions knows: the settings solved, and the quadratic model at one."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.continuous import local
from dss_opf.solvers.integer.branching import Branching, Setting, whole
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Solution, violation


@dataclass(eq=False)
class Incumbent:
    """The settings solved so far, and the best. A move away from `home` costs `move_cost`."""

    model: Model
    home: ndarray
    move_cost: ndarray
    merits: dict[Setting, float] = field(default_factory=dict)
    best: Solution | None = None

    @classmethod
    def of(cls, model: Model, move_cost: ndarray | float | None) -> Incumbent:
        """A search from the model's positions, with nothing solved."""
        home = model.problem.setting(model.positions)
        return cls(model, home, np.zeros(len(home)) + (0 if move_cost is None else move_cost))

    def branching(self, near: Solution, optimism: float = 0.0) -> Branching:
        """The quadratic model at a solution, with the limits eased by `optimism`."""
        return Branching.at(self.model, near, self.home, self.move_cost, optimism)

    def merit(self, solution: Solution) -> float:
        """Its objective, with the price of its moves and of the limits that it breaks."""
        point, moves = (
            solution.point,
            np.abs(self.model.problem.setting(solution.positions) - self.home),
        )
        broken = violation(point.excess - FEASIBLE)
        return point.objective + self.weight * broken + float(self.move_cost @ moves)

    @property
    def weight(self) -> float:
        """The price of a unit of excess."""
        return local.WEIGHTS[0] * self.model.problem.worth

    def rank(self, solution: Solution) -> tuple[bool, float]:
        """Less is better."""
        return not solution.point.feasible, self.merit(solution)

    def attempt(
        self, setting: Setting, start: ndarray | None, like: Solution | None
    ) -> Solution | None:
        """Solve one setting exactly, and consider it."""
        self.merits[setting] = np.inf
        moved = self.model.at(self.model.problem.positions(setting))
        try:
            solution = local.solve_local(moved, start, like, insist=False)
        except NoPowerFlow:
            return None
        self.consider(solution)
        return solution

    def result(self) -> Solution:
        """The incumbent; if it misses the limits, solved again with a higher penalty weight."""
        if self.best is None:
            raise NoPowerFlow("the power flow converges at no setting")
        if self.best.point.feasible:
            return self.best
        return local.solve_local(self.model.at(self.best.positions), like=self.best)

    def consider(self, solution: Solution) -> None:
        """Make a solution the incumbent if it is better."""
        setting = whole(self.model.problem.setting(solution.positions))
        self.merits[setting] = self.merit(solution)
        if self.best is None or self.rank(solution) < self.rank(self.best):
            self.best = solution

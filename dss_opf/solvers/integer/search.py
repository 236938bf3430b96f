"""Choose tap and capacitor positions together with the continuous setpoints.

The first guess comes from relaxing the positions to real numbers and rounding them. Each round then
expands the problem at the incumbent setting, lets branch and bound propose whole settings on
that model, and solves the proposals exactly.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.continuous import local
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.integer.branching import Branching, Setting
from dss_opf.solvers.integer.expansion import IntegerExpansion
from dss_opf.solvers.integer.rounding import relax_and_round
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Solution, violation

# When the model proposes nothing better, it is asked once more with every limit eased by this
# much, about its own error a few positions away, so that no setting is lost to that error.
OPTIMISM = 3e-4
# A setting must gain this share of the objective to be worth a solve: a hundredth of the default
# --gap, so that ties are not tried one by one.
WORTHWHILE = 1e-5
# The search ends after this many rounds in a row without a better setting. The model proposes its
# best first, so each further round is less likely to repay its solves.
PATIENCE = 5
# Limits missed by less than this, about half a tap, may well be met at some other setting.
NEARLY_MET = 3e-3
# Boxes enough for one dive to whole positions, with a few steps back.
ONE_DIVE = 40
# Every setting is solved if that costs no more `solve_effort` than this, about what branch and
# bound does: from an earlier step's solution, and afresh.
ENUMERATED = (100, 400)
# A scan may cost this many power flows of a small feeder: a tenth of a second's worth on a first
# search, and a second's worth where it could turn a near miss into a pass. Two or three exhaust it.
SCAN, SCAN_NEAR_MISS, MAX_SCANS = 150, 1000, 3


@dataclass(frozen=True)
class Effort:
    """How hard to search: fixed counts, so that the answer does not depend on the clock."""

    rounds: int
    boxes: int  # in each round
    proposals: int  # in each round
    radius: float  # how many positions a variable may move in one round

    @classmethod
    def for_size(cls, variables: int, nodes: int) -> Effort:
        """Less for a problem whose every solve is dear."""
        work = (variables / 60) ** 2 + nodes / 300
        if work < 1:
            return cls(25, 400, 6, 32)
        if work < 10:
            return cls(8, 100, 3, 3)
        return cls(6, 40, 2, 2) if variables < 60 else cls(2, 10, 1, 1)


@dataclass(eq=False)
class _Search:
    model: Model
    home: ndarray
    move_cost: ndarray
    merits: dict[Setting, float] = field(default_factory=dict)
    best: Solution | None = None

    def merit(self, solution: Solution) -> float:
        point, moves = (
            solution.point,
            np.abs(self.model.problem.setting(solution.positions) - self.home),
        )
        broken = violation(point.excess - FEASIBLE)
        return point.objective + self.weight * broken + float(self.move_cost @ moves)

    @property
    def weight(self) -> float:
        return local.WEIGHTS[0] * self.model.problem.worth

    def rank(self, solution: Solution) -> tuple[bool, float]:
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
        setting = tuple(int(at) for at in self.model.problem.setting(solution.positions))
        self.merits[setting] = self.merit(solution)
        if self.best is None or self.rank(solution) < self.rank(self.best):
            self.best = solution


def _flow_effort(model: Model) -> float:
    return 1 + len(model.grid.kept) / 300


def solve_effort(model: Model) -> float:
    """About what solving one setting costs, in power flows of a small feeder."""
    size = _flow_effort(model) + (len(model.scale_kva) / 60) ** 2
    return size * (10 if model.scale_kva.any() else 1)


def search(
    model: Model,
    start: ndarray | None = None,
    like: Solution | None = None,
    move_cost: ndarray | float | None = None,
) -> Solution:
    """The best positions and setpoints found, starting from the model's positions.

    `start` and `like` are as for `solve_local`. `move_cost` is charged for each position that a
    variable moves from the model's.
    """
    integers = model.problem.integers
    if all(variable.low == variable.high for variable in integers):
        return local.solve_local(model, start, like)
    home = model.problem.setting(model.positions)
    state = _Search(model, home, np.zeros(len(integers)) + (0 if move_cost is None else move_cost))
    state.attempt(tuple(int(value) for value in home), start, like)
    fresh = start is None and like is None and not state.move_cost.any()
    if model.problem.setting_count * solve_effort(model) <= ENUMERATED[fresh]:
        return _enumerated(state)
    if state.best is None:
        raise NoPowerFlow("the power flow does not converge at the present positions")
    if fresh or not state.best.point.feasible:
        with suppress(NoPowerFlow):
            state.consider(relax_and_round(model, state.best.point.kva))
    _improve(state)
    for _ in range(MAX_SCANS):
        excess = state.best.point.excess.max(initial=0)
        if not _scan(state, SCAN_NEAR_MISS if FEASIBLE < excess < NEARLY_MET else SCAN * fresh):
            break
        _improve(state)
    return state.result()


def _scan(state: _Search, most_flows: int) -> bool:
    """Try each variable over its whole range, with all else held, and say whether that helped.

    A bend in the loads' curves can hide a better setting from the quadratic model.
    """
    best = state.best
    assert best is not None
    problem, tried = state.model.problem, list[Solution]()
    flows = sum(each.high - each.low for each in problem.integers)
    if flows * _flow_effort(state.model) > most_flows:
        return False
    for number, variable in enumerate(problem.integers):
        setting = problem.setting(best.positions)
        for setting[number] in range(variable.low, variable.high + 1):
            moved = state.model.at(problem.positions(setting))
            with suppress(NoPowerFlow):
                found = replace(
                    best, point=moved.evaluate(best.point.kva), positions=moved.positions
                )
                tried = [min([*tried, found], key=state.rank)]
    if not tried or tried[0].positions == best.positions or state.rank(tried[0]) > state.rank(best):
        return False
    state.attempt(tuple(map(int, problem.setting(tried[0].positions))), None, tried[0])
    return state.best is not best


def _improve(state: _Search) -> None:
    """Rounds of branch and bound on the quadratic model at the incumbent."""
    assert state.best is not None
    model, integers = state.model, state.model.problem.integers
    effort = Effort.for_size(len(model.scale_kva) + len(integers), len(model.grid.kept))
    low, high = np.array([(variable.low, variable.high) for variable in integers], float).T
    radius, optimism, fruitless = effort.radius, 0.0, 0
    for _ in range(effort.rounds):
        best = state.best
        branching = _branching(state, best, optimism)
        here, penalty = branching.here, state.weight * violation(best.point.excess - FEASIBLE)
        gain = WORTHWHILE * (abs(best.point.objective) + 300 * penalty) + branching.tolerance
        ceiling = state.merit(best) - best.point.objective - gain
        ranges = np.maximum(low, here - radius), np.minimum(high, here + radius)
        # Until the limits are nearly met, one dive is enough: the model is far from its end.
        near = best.point.excess.max(initial=0) < NEARLY_MET
        boxes = effort.boxes if near else min(effort.boxes, ONE_DIVE)
        proposals = branching.best(*ranges, ceiling, state.merits, effort.proposals, boxes)
        for cost, setting, step in proposals:
            if best.point.objective + cost < state.merit(state.best):
                moved = (step.x[: len(model.scale_kva)] * model.scale_kva).view(complex)
                state.attempt(setting, best.point.kva + moved, best)
        fruitless = 0 if state.best is not best else fruitless + 1
        if not fruitless:
            continue
        if fruitless == (PATIENCE if near else 2):
            break
        if proposals:
            farthest = max(np.abs(np.array(setting) - here).max() for _, setting, _ in proposals)
            radius = max(2.0, farthest // 2) if farthest > 3 else radius
        elif optimism:
            break
        else:
            optimism = OPTIMISM


def _enumerated(state: _Search) -> Solution:
    """The best of all settings. Each starts from the setpoints of its neighbour."""
    like = state.best
    ranges = (range(each.low, each.high + 1) for each in state.model.problem.integers)
    for setting in product(*ranges):
        if setting not in state.merits:
            like = state.attempt(setting, None, like) or like
    return state.result()


def _branching(state: _Search, best: Solution, optimism: float) -> Branching:
    model, point = state.model.at(best.positions), best.point
    expansion = IntegerExpansion(model, point)
    count = len(state.home)
    region = Region.around(model.problem.units, point.kva, model.scale_kva, count)
    # The multipliers of broken limits are the penalty's, and would swamp the objective's curvature.
    curvature = expansion.curvature(best.multipliers * point.feasible)
    tolerance = 1e3 * local.precision(model, point) + 1e-6 * state.weight * violation(point.excess)
    return Branching(
        local.program_for(expansion, curvature, reused=True),
        region,
        point.excess - optimism,
        state.weight,
        tolerance,
        model.problem.setting(best.positions),
        expansion.reach,
        state.home,
        state.move_cost,
    )

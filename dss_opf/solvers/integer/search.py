"""Choose tap and capacitor positions together with the continuous setpoints.

The first guess comes from relaxing the positions to real numbers and rounding them. Each round then
expands the problem at the incumbent setting, lets branch and bound propose whole settings on
that model, and solves the proposals exactly.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.continuous import local
from dss_opf.solvers.integer.branching import whole
from dss_opf.solvers.integer.incumbent import Incumbent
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
    def of(cls, model: Model) -> Effort:
        """Less for a problem whose every solve is dear."""
        variables, nodes = len(model.scale_kva) + len(model.problem.integers), len(model.grid.kept)
        work = (variables / 60) ** 2 + nodes / 300
        if work < 1:
            return cls(25, 400, 6, 32)
        if work < 10:
            return cls(8, 100, 3, 3)
        return cls(6, 40, 2, 2) if variables < 60 else cls(2, 10, 1, 1)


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
    worthwhile: float = WORTHWHILE,
) -> Solution:
    """The best positions and setpoints found, starting from the model's positions.

    `start` and `like` are as for `solve_local`. `move_cost` is charged for each position that a
    variable moves from the model's. A gain below the share `worthwhile` is not sought.
    """
    if model.problem.setting_count == 1:
        return local.solve_local(model, start, like)
    return resume(Incumbent.of(model, move_cost), start, like, worthwhile)


def resume(
    state: Incumbent, start: ndarray | None, like: Solution | None, worthwhile: float
) -> Solution:
    """The same, with some settings solved already."""
    model = state.model
    if (home := whole(state.home)) not in state.merits:
        state.attempt(home, start, like)
    fresh = start is None and like is None and not state.move_cost.any()
    if model.problem.setting_count * solve_effort(model) <= ENUMERATED[fresh]:
        return _enumerated(state)
    if state.best is None:
        raise NoPowerFlow("the power flow does not converge at the present positions")
    if fresh or not state.best.point.feasible:
        with suppress(NoPowerFlow):
            state.consider(relax_and_round(model, state.best.point.kva))
    _improve(state, worthwhile)
    for _ in range(MAX_SCANS):
        excess = state.best.point.excess.max(initial=0)
        if not _scan(state, SCAN_NEAR_MISS if FEASIBLE < excess < NEARLY_MET else SCAN * fresh):
            break
        _improve(state, worthwhile)
    return state.result()


def _scan(state: Incumbent, most_flows: int) -> bool:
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
    state.attempt(whole(problem.setting(tried[0].positions)), None, tried[0])
    return state.best is not best


def _improve(state: Incumbent, worthwhile: float) -> None:
    """Rounds of branch and bound on the quadratic model at the incumbent."""
    assert state.best is not None
    model, effort, (low, high) = state.model, Effort.of(state.model), state.model.position_ranges
    radius, optimism, fruitless = effort.radius, 0.0, 0
    for _ in range(effort.rounds):
        best = state.best
        branching = state.branching(best, optimism)
        here, penalty = branching.here, state.weight * violation(best.point.excess - FEASIBLE)
        gain = worthwhile * abs(best.point.objective) + 300 * WORTHWHILE * penalty
        gain += branching.solver.tolerance
        ceiling = state.merit(best) - best.point.objective - gain
        below, above = np.maximum(low, here - radius), np.minimum(high, here + radius)
        # Until the limits are nearly met, one dive is enough: the model is far from its end.
        near = best.point.excess.max(initial=0) < NEARLY_MET
        boxes = effort.boxes if near else min(effort.boxes, ONE_DIVE)
        # Runners-up make up for the model's error, which matters only to the last digits.
        wishes = ceiling, state.merits, effort.proposals if worthwhile <= WORTHWHILE else 1
        proposals = branching.best(below, above, *wishes, effort.boxes, gain)
        if not (proposals or best.point.feasible):
            proposals = replace(branching, strict=False).best(below, above, *wishes, boxes)
        for cost, setting, x in proposals:
            if best.point.objective + cost < state.merit(state.best):
                state.attempt(setting, model.stepped(best.point.kva, x), best)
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


def _enumerated(state: Incumbent) -> Solution:
    """The best of all settings. Each starts from the setpoints of its neighbour."""
    like = state.best
    ranges = (range(each.low, each.high + 1) for each in state.model.problem.integers)
    for setting in product(*ranges):
        if setting not in state.merits:
            like = state.attempt(setting, None, like) or like
    return state.result()

"""Optimise where devices' curves jump, as those of load models 3, 4 and 6 do at Vminpu and Vmaxpu.

Near a jump the same setpoints can have two power flows, or none. So a jump at a voltage limit is
moved out of the solver's way, which changes nothing inside the limits, and the limits must then
hold on every power flow of the true curves: each is tightened by as much as the jumps can move it.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.problem.problem import Problem
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point, Schedule, Solution, violation

log = logging.getLogger(__name__)

# A jump this little inside a limit is that limit: kV is often rounded, as 0.24 is for 0.416/√3.
AT_LIMIT_PU = 2e-3
# More than all jumps together move a voltage: they are up to 16% of the loads' kvar and 5% of kW,
# on a drop of 0.1 pu at most.
REACH_PU = 0.02
# Ten times what the solver allows past a limit, so that a device at its limit is clear of its jump.
HAIR_PU = 10 * FEASIBLE
# The jumps move a voltage a little more or less at the next solution, so a margin has 5% more.
OVERSHOOT = 1.05
# How far a device is first kept from a jump at which the power flow has no solution: twice
# the tolerance at which OpenDSS usually stops.
CLEARANCE_PU = 2e-4
# Tightening settles in one round unless positions change; the rest give back what is not needed.
MAX_ROUNDS, MAX_REFINEMENTS = 4, 2
# A margin that costs less than this share of the objective, a fifth of the default --gap, is not
# worth the further solves that refine it.
WORTHWHILE = 2e-4

# Solves some steps, from an earlier schedule if there is one.
Solver = Callable[[list[Model], Schedule | None], Schedule]


def jumping(problem: Problem) -> ndarray:
    """(legs, 2): whether a leg that follows its own curve jumps at Vminpu, and at Vmaxpu."""
    jumps = problem.network.curves.jumps
    if not jumps.any():
        return jumps
    free = (problem.leg_owners[0] < 0) & (problem.network.loading.nominal_kva != 0)
    return jumps & free[:, None]


def holds(model: Model, solution: Solution) -> bool:
    """Whether a solution meets the limits on each of its power flows."""
    flows = _power_flows(model.at(solution.positions), solution.point)
    return all(flow is not None and flow.feasible for flow in flows)


def solve_around_jumps(models: list[Model], solve: Solver, clearance_pu: float = 0.0) -> Schedule:
    """Solutions of some steps that hold on each of their power flows, as far as such are found.

    With `clearance_pu`, devices that end nearer than that to a jump are moved away from it.
    """
    if not any(jumping(model.problem).any() for model in models):
        return solve(models, None)
    steps = [_Margins(model, clearance_pu) for model in models]
    tried: list[_Tried] = []

    def attempt(share: float, last: Schedule | None) -> tuple[Schedule, bool]:
        found = solve([step.posed(share) for step in steps], last)
        checked = [step.checked(s, share) for step, s in zip(steps, found.solutions, strict=True)]
        solutions = [each.solution for each in checked if each.solution]
        if len(solutions) == len(steps):
            failed = sum(not solution.point.feasible for solution in solutions)
            excess = sum(each.excess for each in checked)
            cost = sum(solution.point.objective for solution in solutions)
            tried.append(_Tried((failed, excess, cost), replace(found, solutions=solutions)))
        return found, all(each.settled for each in checked)

    last = None
    for _ in range(MAX_ROUNDS):
        last, settled = attempt(1.0, last)
        if settled:
            break
    if not tried:
        return solve(models, None)
    # A margin allows for every device near the limit jumping. Further inside, fewer do.
    low, high = 0.0, 1.0
    for _ in range(MAX_REFINEMENTS * settled):
        failed, _, cost = min(each.rank for each in tried)
        if failed or cost - tried[0].rank[2] <= WORTHWHILE * abs(cost):
            break
        share = (low + 3 * high) / 4
        low, high = (low, share) if attempt(share, last)[1] else (share, high)
    log.info("Solves for the jumps in the devices' curves: %d.", len(tried))
    return min(tried, key=lambda each: each.rank).schedule


class _Tried(NamedTuple):
    rank: tuple[int, float, float]  # the steps that fail, `_Checked.excess`, and the objective
    schedule: Schedule


class _Checked(NamedTuple):
    solution: Solution | None  # on the true curves; None if those have no power flow there
    excess: float  # on the worst of its power flows
    settled: bool  # whether there is nothing more to try


class _Margins:
    """One step's problem without its jumps at the limits, and the margins found so far."""

    def __init__(self, model: Model, clearance_pu: float) -> None:
        self.model, problem = model, model.problem
        network, voltage, row = problem.network, problem.limits.voltage, problem.limits.leg_row
        self._jumps = jumping(problem) & (row >= 0)[:, None]
        self._clearance_pu, self._must_clear = clearance_pu, clearance_pu > 0
        self.margin, self._to_jumps = np.zeros((2, len(problem.limits.bounds)))
        self._smooth: Model | None = None
        if not self._jumps.any():
            return
        # Each leg's rows for its lowest and highest voltage, and its jumps over its nominal one.
        self._rows = np.column_stack([row, row + len(voltage)])
        rated = network.legs.rated_pu / voltage.nominal_pu[row]
        self._jump_pu = network.curves.edges[:, 1:] * rated[:, None]
        inside = (self._jump_pu - problem.limits.bounds[self._rows]) * [1, -1]
        self._moved = moved = self._jumps & (inside < AT_LIMIT_PU)
        np.maximum.at(self._to_jumps, self._rows[moved], inside[moved] + HAIR_PU)
        edges = network.curves.edges.copy()
        edges[:, 1:] += moved * [-REACH_PU, REACH_PU]
        edges[:, 1] = np.maximum(edges[:, 1], edges[:, 0])
        curves = replace(network.curves, edges=edges)
        self._smooth = replace(model, problem=replace(problem, curves=curves))

    def posed(self, share: float) -> Model:
        """The model to solve, with a share of the margins."""
        if self._smooth is None:
            return self.model.loosened(-share * self.margin)
        return self._smooth.loosened(-self._to_jumps - share * self.margin)

    def checked(self, found: Solution, share: float) -> _Checked:
        """After a solve with the whole margins, this also mends those that were wrong."""
        if not self._jumps.any():
            return _Checked(found, 0.0, True)
        model, posed = self.model.at(found.positions), found.point
        point = _flow_from(model, posed, 1.0)
        solution = replace(found, point=point) if point else None
        flows = _power_flows(model, point) if point and point.feasible else [point]
        worst = np.max([flow.excess for flow in flows if flow] or [posed.excess], axis=0)
        excess = violation(worst - FEASIBLE)
        if share < 1:
            return _Checked(solution, excess, None not in flows and not excess)
        if not posed.feasible:
            settled = self._smooth is None and not self.margin.any()
            if self.margin.max() > CLEARANCE_PU:
                self.margin /= 2
            else:  # Outside the limits, only the true curves will do.
                self._smooth, self.margin = None, 0 * self.margin
            return _Checked(solution, excess, settled or bool(point and not excess))
        # The caller's own margin keeps devices from the jumps at the limits.
        near = self._jumps & (None in flows or (self._must_clear and ~self._moved))
        cleared, self._must_clear = self._keep_clear(posed, near), False
        if excess:
            shift = worst - (posed.excess - self.margin - self._to_jumps)
            self.margin = np.maximum(self.margin, OVERSHOOT * shift - self._to_jumps)
        return _Checked(solution, excess, bool(point and not excess and not cleared))

    def _keep_clear(self, at: Point, jumps: ndarray) -> bool:
        """Hold each device that is next to some jumps on its own side, a little further off."""
        if not jumps.any():
            return False
        self._clearance_pu = max(2 * self._clearance_pu, CLEARANCE_PU)
        limits = self.model.problem.limits
        now_pu = np.abs(at.flow.u_pu) / limits.voltage.nominal_pu[limits.leg_row]
        above = now_pu[:, None] - self._jump_pu
        leg, jump = np.nonzero(jumps & (np.abs(above) < self._clearance_pu))
        lower = above[leg, jump] > 0
        rows = self._rows[leg, 1 - lower]
        inside = (self._jump_pu[leg, jump] - limits.bounds[rows]) * np.where(lower, 1, -1)
        np.maximum.at(self.margin, rows, inside + self._clearance_pu - self._to_jumps[rows])
        return len(rows) > 0


def _flow_from(model: Model, near: Point, scale: float) -> Point | None:
    """The power flow that an iteration reaches from a point's voltages times `scale`, if any."""
    start = replace(near.flow, grid=model.grid, v_pu=scale * near.flow.v_pu)
    try:
        return model.evaluate(near.kva, replace(near, flow=start))
    except NoPowerFlow:
        return None


def _power_flows(model: Model, point: Point) -> list[Point | None]:
    """The point, and those that an iteration reaches from above and from below its jumps.

    None stands for an iteration that goes to and fro across a jump.
    """
    problem, flows = model.problem, list[Point | None]([point])
    now_pu = np.abs(point.flow.u_pu) / problem.network.legs.rated_pu
    below = (problem.network.curves.edges[:, 1:] - now_pu[:, None])[jumping(problem)]
    for side in (1.0, -1.0):
        if ((side * below >= 0) & (side * below < REACH_PU)).any():
            flows.append(_flow_from(model, point, 1 + side * REACH_PU))
    return flows

"""A first guess at the positions, however far from the start the optimum lies.

One quadratic model cannot see that far. So the positions are first relaxed to real numbers,
and only then are they brought to whole positions, one by one, on the model at that point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.continuous import local
from dss_opf.solvers.continuous.expansion import Expansion
from dss_opf.solvers.continuous.programs import AnyProgram
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.continuous.sqp import Proposal, StopRules, descend
from dss_opf.solvers.continuous.step import Step, StepSolver
from dss_opf.solvers.integer.branching import influence, step_ends
from dss_opf.solvers.integer.expansion import IntegerExpansion
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point, Solution, violation

# The relaxed optimum is only a guess, so few steps are spent on it, and no short ones.
RULES = StopRules(max_steps=25, shortest=0.05, noise=0.0)
# It is near enough when a step promises less than this share of the objective, within this excess:
# rounding one tap changes either by more.
ENOUGH, NEARLY_MET = 3e-3, 3e-4
# No step may break the limits by more than this: far outside them, loads change their models.
ASTRAY = 0.02
# Rounding keeps this far inside the limits, for the model's own error. It tries the next margin
# if the limits are not met, or if whole positions lose more than a share of the objective.
MARGINS, ACCEPTABLE = (2e-4, 0.0, 1e-3), 0.08
# How many positions a variable may go to make up for the rounding of others: enough to offset
# several half-steps, and near enough (0.025 pu for a usual tap) for the quadratic model to hold.
REACH = 4.0
# The share of the objective that going so far must gain, or a setpoint's going through its range.
# Where the objective is flat, steps would otherwise wander to where the model fails.
WANDERING = 1e-4


@dataclass(frozen=True, eq=False)
class _RelaxedPoint:
    """A point at positions that need not be whole, and the quadratic model there."""

    model: Model
    point: Point
    here: ndarray
    multipliers: ndarray
    radius: float = 0.25  # the share of its range that a variable may move in the next step

    @property
    def objective(self) -> float:
        return self.point.objective

    @property
    def excess(self) -> ndarray:
        return self.point.excess - NEARLY_MET

    @cached_property
    def reach(self) -> ndarray:
        return np.maximum(np.ptp(self.model.position_ranges, axis=0), 1)

    @cached_property
    def program(self) -> AnyProgram:
        expansion = (IntegerExpansion if len(self.here) else Expansion)(self.model, self.point)
        curvature = expansion.curvature(self.multipliers)
        lengths = np.append(np.ones(len(self.model.scale_kva)), self.reach / REACH)
        damped = replace(curvature, xx=curvature.xx + 2 * WANDERING * self.size * lengths**2)
        return local.program_for(expansion, damped)

    @cached_property
    def _region(self) -> Region:
        model = self.model
        return Region.around(model.problem.units, self.point.kva, model.scale_kva, len(self.here))

    @property
    def size(self) -> float:
        """Of the objective."""
        return max(abs(self.point.objective), 1e-2 * self.model.problem.worth)

    @property
    def weight(self) -> float:
        return local.WEIGHTS[0] * max(self.model.problem.worth, self.size)

    @property
    def broken(self) -> float:
        return float(self.point.excess.max(initial=0))

    def solver(self, margin: float = 0.0) -> StepSolver:
        """For steps that keep a margin from the limits."""
        excess = self.point.excess + margin * self.model.problem.limits.predicted
        tolerance, binding = 1e-4 * self.size, self.multipliers > 0
        return StepSolver(self.program, excess, self._region, self.weight, tolerance, binding)

    def step(
        self, solver: StepSolver, low: ndarray, high: ndarray, like: Step | None
    ) -> tuple[float, Step]:
        """The model's best step with the integers within some ranges, and what it costs."""
        low, high = np.clip([low, high], *self.model.position_ranges)
        step = solver.step(step_ends(low, high, self.here, self.reach), like)
        return step.change + self.weight * violation(step.excess), step

    def after(self, x: ndarray) -> tuple[ndarray, ndarray]:
        """The setpoints and the positions after a step."""
        kva, count = self.model.stepped(self.point.kva, x), len(self.model.scale_kva)
        return kva, np.clip(self.here + x[count:] * self.reach, *self.model.position_ranges)

    def moved(self, x: ndarray, multipliers: ndarray, radius: float) -> _RelaxedPoint | None:
        kva, here = self.after(x)
        pairs = zip(self.model.problem.integers, here, strict=True)
        model = self.model.at({name: at for variable, at in pairs for name in variable.elements})
        try:
            point = model.evaluate(kva, self.point, rough=True)
        except NoPowerFlow:
            return None
        return _RelaxedPoint(model, point, here, multipliers, radius)


def relax_and_round(
    model: Model, start: ndarray | None = None, near: Point | None = None, *, damped: bool = False
) -> Solution:
    """Good positions and their best setpoints, from the model's positions and setpoints `start`.

    The first power flow starts from the point `near`. `damped` is as for `solve_local`.
    """
    problem = model.problem
    if not (model.scale_kva.any() or problem.integers):
        return local.solve_local(model, start)
    free, step = _relaxed_optimum(model, start, near)
    # Near voltage collapse, no power flow is found without a start.
    like = Solution(free.point, free.model.positions, free.multipliers, 0)
    if not problem.integers:
        return local.solve_local(model, like=like, damped=damped)
    relaxed, reach, tried = free, REACH, []
    for margin in MARGINS:
        kva, here = relaxed.after(_rounded(relaxed, step, margin, reach).x)
        moved = model.at(problem.positions(np.rint(here)))
        found = local.solve_local(moved, kva, like, insist=False, damped=damped)
        tried.append(found)
        lost = (found.point.objective - free.point.objective) / free.size
        if lost < ACCEPTABLE if found.point.feasible else free.broken > 10 * NEARLY_MET:
            break
        if not found.point.feasible and lost < ACCEPTABLE:
            # The model was a little out, and is better here.
            relaxed = _RelaxedPoint(moved, found.point, np.rint(here), free.multipliers)
        elif lost >= ACCEPTABLE:
            reach = 1.0  # The model does not hold that far.
    return min(
        tried, key=lambda s: (max(s.point.excess.max(initial=0), FEASIBLE), s.point.objective)
    )


class _RelaxedStep:
    """The quadratic model over the setpoints and the integers together, within a trust region."""

    last: Step | None = None
    at: _RelaxedPoint | None = None

    def admits(self, at: _RelaxedPoint) -> bool:
        return True

    def propose(self, at: _RelaxedPoint) -> Proposal[_RelaxedPoint]:
        # A bank of one or two steps gets the room of a device with eight.
        span = at.radius * np.maximum(at.reach, 8)
        _, step = at.step(at.solver(), at.here - span, at.here + span, self.last)
        self.at, self.last, left = at, step, step.excess - NEARLY_MET
        # Where the model cannot meet the limits, its multipliers are only the penalty's.
        multipliers = step.multipliers * (left.max(initial=0) <= 0)

        def along(length: float) -> _RelaxedPoint | None:
            radius = min(at.radius * (1.5 if length == 1 else 0.5), 0.5)
            trial = at.moved(length * step.x, multipliers, radius)
            return trial if trial and trial.broken <= max(ASTRAY, at.broken) else None

        tolerance = ENOUGH * at.size + at.weight * NEARLY_MET * np.count_nonzero(left > 0)
        return Proposal(step.change, left, step.multipliers, tolerance, along)


def _relaxed_optimum(
    model: Model, start: ndarray | None, near: Point | None
) -> tuple[_RelaxedPoint, Step]:
    """The continuous relaxation's optimum, roughly, and the last step proposed there."""
    kva = model.problem.start_kva if start is None else model.problem.units.clip(start)
    point, here = model.evaluate(kva, near, rough=True), model.problem.setting(model.positions)
    first, program = _RelaxedPoint(model, point, here, np.zeros(len(point.excess))), _RelaxedStep()
    found = descend(program, first, first.weight, model.problem.worth, RULES)
    if program.at is not found:
        program.propose(found)
    assert program.last is not None
    return found, program.last


def _rounded(relaxed: _RelaxedPoint, step: Step, margin: float, reach: float) -> Step:
    """Fix the positions in turn, first those that move most limits: the rest can make up."""
    solver = relaxed.solver(margin)
    low, high = relaxed.here - reach, relaxed.here + reach
    cost, step = relaxed.step(solver, low, high, step)
    for variable in np.argsort(influence(solver, relaxed.reach))[::-1]:
        position, options = relaxed.after(step.x)[1][variable], []
        nearest = np.rint(position)
        if abs(position - nearest) < 1e-3:
            low[variable] = high[variable] = nearest
            continue
        for whole in (nearest, nearest + np.sign(position - nearest)):
            low[variable] = high[variable] = whole
            options.append((*relaxed.step(solver, low, high, step), whole))
            if options[0][0] < cost + ENOUGH * relaxed.size:
                break
        cost, step, whole = min(options, key=lambda option: option[0])
        low[variable] = high[variable] = whole
    return step

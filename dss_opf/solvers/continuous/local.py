"""The exact local solver: sequential quadratic programming over the setpoints alone.

Every iterate is an exact power flow. The limits are elastic, so it starts from any state, and
where they cannot be met it ends at the setpoints that break them least.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.continuous.expansion import Expansion, Hessian
from dss_opf.solvers.continuous.programs import AnyProgram, DenseProgram, SparseProgram
from dss_opf.solvers.continuous.range_choice import choose_ranges
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.continuous.sqp import Proposal, StopRules, descend
from dss_opf.solvers.continuous.step import Step, best_step
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point, Solution, violation

# Of the objective: below the six digits that a result shows, and above the power flow's own error.
TOLERANCE = 1e-9
# Near the optimum each step squares the error, so one that gains 1e-5 leaves less than TOLERANCE.
# A smooth problem takes up to ten steps; the rest are for kinks in the loads' curves.
RULES = StopRules(max_steps=60, shortest=1e-4, noise=10.0, last_gain=1e4)
# The price of one unit of excess, over the objective's own size. At the first, 0.001 pu is worth
# all the feeder's power, which is above nearly any shadow price. The second is for the rest.
WEIGHTS = (1e3, 1e6)
# In shares of the objective, a damped solve's further curvature and its tolerance.
DAMPING, DAMPED_TOLERANCE = 2e-4, 3e-7
# Above this many setpoints, dense sensitivities cost more than they save.
DENSE_VARIABLES = 360


def solve_local(
    model: Model,
    start: ndarray | None = None,
    like: Solution | None = None,
    *,
    insist: bool = True,
    damped: bool = False,
) -> Solution:
    """A local optimum at the model's positions.

    It starts from the setpoints `start`, or else from the solution `like` of a similar
    problem, or else from the circuit as it stands. If limits stay broken and `insist` holds,
    it tries again with a far higher weight on the exact penalty. If it is `damped`, it passes over
    long moves that gain next to nothing, which saves most steps where the objective is flat.
    """
    return choose_ranges(
        model,
        _solve_convex(model, start, like, insist, damped),
        lambda narrowed, near: _solve_convex(narrowed, None, near, insist, damped),
        WEIGHTS[0] * model.problem.worth,
    )


def _solve_convex(
    model: Model, start: ndarray | None, like: Solution | None, insist: bool, damped: bool
) -> Solution:
    """The same, over the convex set around each unit's operating ranges."""
    problem = model.problem
    if start is None:
        start = problem.start_kva if like is None else like.point.kva
    point = _first_point(model, problem.units.clip(start), like.point if like else None)
    multipliers = (
        np.zeros(len(point.excess)) if like is None else like.multipliers * like.point.feasible
    )
    solution = Solution(point, model.positions, np.zeros(len(point.excess)), 0)
    if not model.scale_kva.any():
        return solution
    solution = replace(solution, multipliers=multipliers)
    for weight in WEIGHTS:
        program = _OneStep(model, solution, weight * problem.worth, damped)
        point = descend(program, solution.point, program.weight, problem.worth, RULES)
        solution = Solution(
            point, model.positions, program.multipliers, program.steps, program.line_duals
        )
        # Past this much excess, any point that met the limits would have been cheaper already.
        hopeless = weight * violation(solution.point.excess) > 10
        if solution.point.feasible or hopeless or not insist:
            break
    return solution


def precision(model: Model, point: Point) -> float:
    """The change of objective that counts as none."""
    return TOLERANCE * max(
        abs(point.objective), 100 * model.problem.negligible, 1e-6 * model.problem.worth
    )


def program_for(expansion: Expansion, curvature: Hessian, *, reused: bool = False) -> AnyProgram:
    """The quadratic model, in the form that suits its size. Reuse favours the dense form."""
    dense = len(expansion.gradient_x) <= DENSE_VARIABLES * (1 + reused)
    return (DenseProgram if dense else SparseProgram)(expansion, curvature)


def _first_point(model: Model, kva: ndarray, near: Point | None) -> Point:
    # A start near voltage collapse may lie just past it here.
    for share in (1.0, 0.9, 0.7) if near else (1.0,):
        with suppress(NoPowerFlow):
            return model.evaluate(model.problem.units.clip(share * kva), near)
    # Held at constant power, a large device may have no solution where its own model had.
    return model.evaluate(model.problem.units.clip(np.zeros_like(kva)))


class _OneStep:
    """The quadratic model over the setpoints of one step."""

    def __init__(self, model: Model, start: Solution, weight: float, damped: bool) -> None:
        self.model, self.weight, self._damped = model, weight, damped
        self.multipliers, self.steps = start.multipliers, start.steps
        self.line_duals: ndarray | None = None
        self._last: Step | None = None

    def admits(self, at: Point) -> bool:
        # Shares of curtailment may start unequal. All else is kept by clipping.
        units, scale_kva = self.model.problem.units, self.model.scale_kva
        return (
            not units.shares_curtailment.any()
            or Region.around(units, at.kva, scale_kva).offset.max() <= 1e-6
        )

    def propose(self, at: Point) -> Proposal[Point]:
        model, weight, last = self.model, self.weight, self._last
        expansion = Expansion(model, at)
        at = replace(at, factors=expansion.factors)
        region = Region.around(model.problem.units, at.kva, model.scale_kva)
        # While limits stay broken their price dwarfs the objective, and sets the precision.
        stuck = 0.0 if last is None else weight * violation(last.excess - FEASIBLE)
        tolerance = precision(model, at) + TOLERANCE * stuck
        curvature = expansion.curvature(self.multipliers)
        if self._damped:
            tolerance += DAMPED_TOLERANCE * abs(at.objective)
            curvature = replace(curvature, xx=curvature.xx + DAMPING * abs(at.objective))
        program, step = _propose(expansion, curvature, region, weight, tolerance, last)
        self._last, self.multipliers, self.steps = step, step.multipliers, self.steps + 1
        self.line_duals = region.line_duals(step.answer.region_duals)

        def corrected(trial: Point) -> Point | None:
            bent = at.excess + trial.excess - step.excess
            return _moved(model, at, best_step(program, bent, region, weight, tolerance, step).x)

        def along(length: float) -> Point | None:
            return _moved(model, at, length * step.x)

        return Proposal(step.change, step.excess, step.multipliers, tolerance, along, corrected)


def _propose(
    expansion: Expansion,
    curvature: Hessian,
    region: Region,
    weight: float,
    tolerance: float,
    like: Step | None,
) -> tuple[AnyProgram, Step]:
    excess = expansion.point.excess
    program = program_for(expansion, curvature)
    step = best_step(program, excess, region, weight, tolerance, like)
    curved_down = step.change < program.gradient @ step.x - tolerance
    if isinstance(program, SparseProgram) and (curved_down or not step.answer.converged):
        # A sparse Hessian cannot be made convex, and this one has shown that it is not.
        program = SparseProgram(expansion, expansion.safe_curvature())
        step = best_step(program, excess, region, weight, tolerance)
    return program, step


def _moved(model: Model, point: Point, x: ndarray) -> Point | None:
    try:
        return model.evaluate(model.stepped(point.kva, x), point)
    except NoPowerFlow:
        return None

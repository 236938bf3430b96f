"""The exact local solver: sequential quadratic programming over the setpoints alone.

Every iterate is an exact power flow. The limits are elastic, so it starts from any state, and
where they cannot be met it ends at the setpoints that break them least.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.network.powerflow import NoPowerFlow
from dss_opf.solvers.expansion import Curvature, Expansion
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point, Solution
from dss_opf.solvers.programs import AnyProgram, DenseProgram, SparseProgram
from dss_opf.solvers.range_choice import choose_ranges
from dss_opf.solvers.region import Region
from dss_opf.solvers.step import Step, best_step, violation

MAX_STEPS = 60
# Of the objective. Near the optimum each step squares the error, so one that gains less than
# LAST_GAIN leaves less than TOLERANCE.
TOLERANCE = 1e-9
LAST_GAIN = 1e-5
# The price of one unit of excess, over the objective's own size: the first try, and the last.
WEIGHTS = (1e3, 1e6)
# Above this many setpoints, dense sensitivities cost more than they save.
DENSE_VARIABLES = 360


def solve_local(
    model: Model, start: ndarray | None = None, like: Solution | None = None, *, insist: bool = True
) -> Solution:
    """A local optimum at the model's positions.

    It starts from the setpoints `start`, or else from the solution `like` of a similar
    problem, or else from the circuit as it stands. If limits stay broken and `insist` holds,
    it tries again with a far higher price on them.
    """
    return choose_ranges(
        model,
        _solve_convex(model, start, like, insist),
        lambda narrowed, near: _solve_convex(narrowed, None, near, insist),
        WEIGHTS[0] * model.worth,
    )


def _solve_convex(
    model: Model, start: ndarray | None, like: Solution | None, insist: bool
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
        solution = _descend(model, solution, weight * model.worth)
        # Past this much excess, any point that met the limits would have been cheaper already.
        hopeless = weight * violation(solution.point.excess) > 10
        if solution.point.feasible or hopeless or not insist:
            break
    return solution


def precision(model: Model, point: Point) -> float:
    """The change of objective that counts as none."""
    return TOLERANCE * max(abs(point.objective), 100 * model.negligible, 1e-6 * model.worth)


def program_for(expansion: Expansion, curvature: Curvature, *, reused: bool = False) -> AnyProgram:
    """The quadratic model, in the form that suits its size. Reuse favours the dense form."""
    dense = len(expansion.gradient_x) <= DENSE_VARIABLES * (1 + reused)
    return (DenseProgram if dense else SparseProgram)(expansion, curvature)


def _first_point(model: Model, kva: ndarray, near: Point | None) -> Point:
    try:
        return model.evaluate(kva, near)
    except NoPowerFlow:
        # Held at constant power, a large device may have no solution where its own model had.
        return model.evaluate(model.problem.units.clip(np.zeros_like(kva)))


def _descend(model: Model, solution: Solution, weight: float) -> Solution:
    point, multipliers, steps = solution.point, solution.multipliers, solution.steps
    units, step, price = model.problem.units, None, 0.0
    crawling = 0
    for _ in range(MAX_STEPS):
        expansion = Expansion(model, point)
        point = replace(point, factors=expansion.factors)
        region = Region.around(units, point.kva, model.scale_kva)
        # While limits stay broken their price dwarfs the objective, and sets the precision.
        stuck = 0.0 if step is None else weight * violation(step.excess - FEASIBLE)
        tolerance = precision(model, point) + TOLERANCE * stuck
        program, step = _propose(expansion, multipliers, region, weight, tolerance, step)
        multipliers, steps = step.multipliers, steps + 1
        line_duals = region.line_duals(step.answer.region_duals)
        price = min(weight, max(2 * multipliers.max(initial=0), price / 4, model.worth * 1e-3))
        gain = price * (violation(point.excess) - violation(step.excess)) - step.change
        allowed = _off_region(region) or gain > tolerance
        if not allowed and (point.feasible or violation(step.excess) > FEASIBLE):
            break

        def merit(at: Point, price: float = price) -> float:
            return at.objective + price * violation(at.excess)

        # Shares of curtailment may start unequal; the first step makes them equal at any cost.
        ceiling = np.inf if _off_region(region) else merit(point) + 10 * tolerance
        trial = _moved(model, point, step.x)
        whole = trial is not None and merit(trial) <= ceiling - 0.1 * gain
        if trial is not None and not whole:
            # The limits' own curvature can spoil a good step: aim again, allowing for it.
            bent = point.excess + trial.excess - step.excess
            trial = _moved(
                model, point, best_step(program, bent, region, weight, tolerance, step).x
            )
        length = 1.0
        while trial is None or merit(trial) > ceiling - 0.1 * length * gain:
            length *= 0.4
            if length < 1e-4:
                return Solution(point, model.positions, multipliers, steps, line_duals)
            trial = _moved(model, point, length * step.x)
        # At a kink in a load's curve the model keeps promising what short steps never deliver.
        crawling = (
            0 if merit(point) - merit(trial) > LAST_GAIN / 10 * abs(merit(point)) else crawling + 1
        )
        point = trial
        if crawling >= 3 and point.feasible:
            break
        if stuck and gain < LAST_GAIN * (stuck + abs(point.objective)) and not _off_region(region):
            break
        if whole and point.feasible and abs(gain) < tolerance * LAST_GAIN / TOLERANCE:
            break
    return Solution(point, model.positions, multipliers, steps, line_duals)


def _off_region(region: Region) -> bool:
    return bool(region.offset.max() > 1e-6)


def _propose(
    expansion: Expansion,
    multipliers: ndarray,
    region: Region,
    weight: float,
    tolerance: float,
    like: Step | None,
) -> tuple[AnyProgram, Step]:
    excess = expansion.point.excess
    program = program_for(expansion, expansion.curvature(multipliers))
    step = best_step(program, excess, region, weight, tolerance, like)
    curved_down = step.change < program.gradient @ step.x - tolerance
    if isinstance(program, SparseProgram) and (curved_down or not step.answer.converged):
        # A sparse Hessian cannot be made convex, and this one has shown that it is not.
        program = SparseProgram(expansion, expansion.safe_curvature())
        step = best_step(program, excess, region, weight, tolerance)
    return program, step


def _moved(model: Model, point: Point, x: ndarray) -> Point | None:
    kva = model.problem.units.clip(point.kva + (x * model.scale_kva).view(complex))
    try:
        return model.evaluate(kva, point)
    except NoPowerFlow:
        return None

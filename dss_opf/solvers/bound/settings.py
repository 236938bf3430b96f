"""A bound over every setting of the taps and capacitors, where there are few enough to try."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.bound.kinks import prove_kinked
from dss_opf.solvers.bound.proof import prove_infeasible
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.continuous.repricing import at_import_price
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution

# Settings times kept nodes and setpoints, with an allowance for each solve's fixed cost. Each
# setting needs a solve and a proof, so this admits under 60 of them, and fewer on a larger feeder.
MAX_WORK = 12_000
FIXED_WORK = 200

# Takes the local solver's answer on to the optimum of an objective with a kink, and its prices.
Refiner = Callable[[Model, Solution], tuple[Solution, dict[str, ndarray]]]


def few_settings(model: Model, steps: int = 1) -> bool:
    """Whether trying them all, at so many steps, takes no more than a few seconds."""
    work = FIXED_WORK + len(model.grid.kept) + len(model.scale_kva)
    return steps * model.problem.setting_count * work <= MAX_WORK


def try_other_settings(
    model: Model, solution: Solution, goal: float, refine: Refiner
) -> tuple[Solution, float | None]:
    """The best of all settings, and a bound over all but the solution's own.

    The bound is infinite if none of them can meet the limits, and None if some has no proof.
    """
    best, bounds, like = solution, [np.inf], solution
    for setting in product(
        *(range(variable.low, variable.high + 1) for variable in model.problem.integers)
    ):
        moved = model.at(model.problem.positions(setting))
        if moved.positions == solution.positions:
            continue
        try:
            like, prices = refine(
                moved, solve_local(at_import_price(moved), like=like, insist=False)
            )
        except NoPowerFlow:
            return best, None
        if not like.point.feasible:
            bounds.append(np.inf if prove_infeasible(moved, like) else np.nan)
            continue
        if not best.point.feasible or like.point.objective < best.point.objective:
            best = like
        value = prove_kinked(moved, like, prices, goal, best.point.objective).value
        bounds.append(np.nan if value is None else value)
    return best, None if np.isnan(bounds).any() else float(min(bounds))

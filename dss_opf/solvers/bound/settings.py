"""A bound over every setting of the taps and capacitors, where there are few enough to try."""

from __future__ import annotations

from itertools import product

import numpy as np

from dss_opf.errors import NoPowerFlow
from dss_opf.solvers.bound.proof import prove, prove_infeasible
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution

# Settings times kept nodes and setpoints, with an allowance for each solve's fixed cost. Each
# setting needs a solve and a proof, so this admits under 60 of them, and fewer on a larger feeder.
MAX_WORK = 12_000
FIXED_WORK = 200


def few_settings(model: Model, steps: int = 1) -> bool:
    """Whether trying them all, at so many steps, takes no more than a few seconds."""
    work = FIXED_WORK + len(model.grid.kept) + len(model.scale_kva)
    return steps * model.problem.setting_count * work <= MAX_WORK


def try_other_settings(
    model: Model, solution: Solution, goal: float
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
            like = solve_local(moved, like=like, insist=False)
        except NoPowerFlow:
            return best, None
        if not like.point.feasible:
            bounds.append(np.inf if prove_infeasible(moved, like) else np.nan)
            continue
        if not best.point.feasible or like.point.objective < best.point.objective:
            best = like
        value = prove(moved, like, goal, ceiling=best.point.objective).value
        bounds.append(np.nan if value is None else value)
    return best, None if np.isnan(bounds).any() else float(min(bounds))

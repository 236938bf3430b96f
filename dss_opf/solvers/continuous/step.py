"""The best step on a quadratic model, with only the limits that matter to it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.solvers.continuous.active_set import ActiveSet, Unsolved
from dss_opf.solvers.continuous.interior import QPSolution, minimise
from dss_opf.solvers.continuous.programs import AnyProgram, DenseProgram
from dss_opf.solvers.continuous.region import Region
from dss_opf.solvers.point import FEASIBLE

# A dense program starts with at most this many rows, and may double them at each round. Each is
# dense and few of them bind. Any that are missed come later, so this decides only the speed.
FIRST_ROWS = 150


@dataclass(frozen=True, eq=False)
class Step:
    """A step, and what the model expects of it."""

    x: ndarray
    change: float  # of the objective
    excess: ndarray  # of every row, after the step
    multipliers: ndarray  # of every row
    answer: QPSolution


def best_step(
    program: AnyProgram,
    excess: ndarray,
    region: Region,
    weight: float,
    tolerance: float,
    like: Step | None = None,
) -> Step:
    """Minimise the model, with each unit of excess costing `weight`.

    `like` is a step whose rows and multipliers are likely to serve again.
    """
    chosen = np.zeros(len(excess), bool) if like is None else like.multipliers > 0
    if isinstance(program, DenseProgram):
        with suppress(Unsolved):
            method = ActiveSet(program, excess, region, chosen)
            if found := method.solve(program.gradient):
                answer = method.answer(found[0])
                # Past the weight, it is cheaper to break a limit.
                if answer.duals.max(initial=0) < weight:
                    return _step(program, method.rows, answer, found[1])
    wanted, after = excess > -program.margin, excess
    most = FIRST_ROWS if isinstance(program, DenseProgram) else len(excess)
    if like is not None and len(like.answer.region_duals) != len(region.offset):
        like = None
    while True:
        fresh = np.flatnonzero(wanted & ~chosen)
        chosen[fresh[np.argsort(-after[fresh])[:most]]] = True
        rows = np.flatnonzero(chosen)
        limited = program.with_rows(rows)
        warm = replace(like.answer, duals=like.multipliers[rows]) if like else None
        answer = minimise(limited, excess[rows], region, weight, tolerance, warm)
        after = excess + program.all_rows(answer.x)
        if not (after[~chosen] > FEASIBLE / 10).any():
            break
        wanted, most = after > -program.margin, 2 * most
    return _step(limited, rows, answer, after)


def _step(program: AnyProgram, rows: ndarray, answer: QPSolution, after: ndarray) -> Step:
    multipliers = np.zeros(len(after))
    # A row with room to spare has a multiplier only through the method's own tolerance.
    multipliers[rows] = np.where(after[rows] > -1e-5, answer.duals, 0.0)
    slope = program.gradient + program.pull(answer.x, np.zeros(program.chosen.shape[0])) / 2
    return Step(answer.x, float(slope @ answer.x), after, multipliers, answer)

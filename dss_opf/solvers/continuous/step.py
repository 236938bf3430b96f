"""The best step on a quadratic model, with only the limits that matter to it."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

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
# Up to this many variables the active-set method is the quicker, even for a single program.
ACTIVE_SET_VARIABLES = 160
Ends = tuple[ndarray, ndarray]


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
    binding = np.zeros(len(excess), bool) if like is None else like.multipliers > 0
    return StepSolver(program, excess, region, weight, tolerance, binding).step(like=like)


@dataclass(frozen=True, eq=False)
class StepSolver:
    """The same, again and again: with other `ends` to the last variables, or another gradient."""

    program: AnyProgram
    excess: ndarray
    region: Region
    weight: float
    tolerance: float
    binding: ndarray  # the rows that are likely to
    circle_slack: float = 0.0  # see `ActiveSet`

    @cached_property
    def _active_set(self) -> ActiveSet:
        if not isinstance(self.program, DenseProgram):
            raise Unsolved
        return ActiveSet(self.program, self.excess, self.region, self.binding, self.circle_slack)

    def within_limits(self, ends: Ends | None, gradient: ndarray) -> tuple[ndarray, ndarray] | None:
        """The best x that meets the limits, and the excess there; None if none does.

        It is quick, but may raise `Unsolved`.
        """
        method = self._active_set
        if ends is not None:
            first = self.region.size - len(ends[0])
            method.low[first:], method.high[first:] = ends
        return method.solve(gradient)

    def step(
        self, ends: Ends | None = None, like: Step | None = None, gradient: ndarray | None = None
    ) -> Step:
        """The best step, which may break limits."""
        program = self.program
        if gradient is not None and gradient is not program.gradient:
            program = copy(program)
            program.gradient = gradient
        if self.region.size - self.region.opposed <= ACTIVE_SET_VARIABLES:
            with suppress(Unsolved):
                if found := self.within_limits(ends, program.gradient):
                    answer = self._active_set.answer(found[0])
                    # Past the weight, it is cheaper to break a limit.
                    if answer.duals.max(initial=0) < self.weight:
                        return _step(program, self._active_set.rows, answer, found[1])
        return self._elastic(program, self.region.bounded(*ends) if ends else self.region, like)

    def _elastic(self, program: AnyProgram, region: Region, like: Step | None) -> Step:
        excess = after = self.excess
        chosen = self.binding.copy() if like is None else like.multipliers > 0
        wanted = excess > -program.margin
        most = FIRST_ROWS if isinstance(program, DenseProgram) else len(excess)
        if like is not None and len(like.answer.region_duals) != len(region.offset):
            like = None
        while True:
            fresh = np.flatnonzero(wanted & ~chosen)
            chosen[fresh[np.argsort(-after[fresh])[:most]]] = True
            rows = np.flatnonzero(chosen)
            limited = program.with_rows(rows)
            warm = replace(like.answer, duals=like.multipliers[rows]) if like else None
            answer = minimise(limited, excess[rows], region, self.weight, self.tolerance, warm)
            after = excess + program.all_rows(answer.x)
            if not (after[~chosen] > FEASIBLE / 10).any():
                return _step(limited, rows, answer, after)
            wanted, most = after > -program.margin, 2 * most


def _step(program: AnyProgram, rows: ndarray, answer: QPSolution, after: ndarray) -> Step:
    multipliers = np.zeros(len(after))
    # A row with room to spare has a multiplier only through the method's own tolerance.
    multipliers[rows] = np.where(after[rows] > -1e-5, answer.duals, 0.0)
    slope = program.gradient + program.pull(answer.x, np.zeros(program.chosen.shape[0])) / 2
    return Step(answer.x, float(slope @ answer.x), after, multipliers, answer)

"""Optimise many steps together, under the rows of their couplings.

This is the local solver's method over the whole horizon: every iterate is an exact power flow at
every step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.problem.coupling.base import Powers
from dss_opf.solvers.continuous import local
from dss_opf.solvers.continuous.repricing import revalued
from dss_opf.solvers.continuous.sqp import Proposal, StopRules, descend
from dss_opf.solvers.horizon.kinks import Windows, smoothed
from dss_opf.solvers.horizon.program import Move, Moves, StepModel, best_moves
from dss_opf.solvers.horizon.sides import best_sides
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Point, Schedule, Solution, violation

# Of the objective, summed over the steps: as far as the conic solver's answers can be trusted.
TOLERANCE = 1e-7
# Rows that are only tangents gain little at each step, and no proof needs their last digits.
CURVED = 500
# Among many steps, one nearly always loses to its limits' curvature what the others gain. So an
# iterate need only beat the worst of the last three.
RULES = StopRules(max_steps=40, shortest=5e-4, noise=1.0, memory=3)
# A trust region of this many times a setpoint's size holds nothing back.
FULL_REACH = 4.0


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A point at every step."""

    points: list[Point]
    windows: Windows
    priced: bool = False  # whether the points' objectives have the windows' `source_price` in them

    def powers(self, coupling: Powers) -> ndarray:
        """A coupling's powers, with a row for each step."""
        return np.array([coupling.powers(p.kva, p.source_kva.real) for p in self.points])

    @cached_property
    def objective(self) -> float:
        """Of all the steps, with what the couplings cost."""
        own = sum(window.cost(self.powers(coupling)) for coupling, window in self.windows)
        price = 0.0 if self.priced else _source_price(self.windows)
        return sum(p.objective + price * p.source_kva.real for p in self.points) + own

    @cached_property
    def excess(self) -> ndarray:
        """Of every step's limits in turn."""
        return np.concatenate([point.excess for point in self.points])


def solve_coupled(models: list[Model], first: list[Solution], windows: Windows) -> Schedule:
    """A local optimum of all the steps together, from a solution of each, at its positions.

    Each unit may take any setpoint in the convex set around its operating ranges.
    """
    best = _descended(models, first, windows)
    points = [solution.point for solution in best.solutions]
    if (exporting := best_sides(models, points, windows)) is None:
        return best
    other = _descended(models, best.solutions, windows, exporting)
    return min(best, other, key=lambda each: rank(each, windows))


def rank(schedule: Schedule, windows: Windows) -> tuple[int, float]:
    """The steps that miss their limits, and then the objective."""
    at = Trajectory([solution.point for solution in schedule.solutions], windows)
    return sum(not point.feasible for point in at.points), at.objective


def _descended(
    models: list[Model], first: list[Solution], windows: Windows, exporting: ndarray | None = None
) -> Schedule:
    # The multipliers of limits that one step could not meet alone are only the penalty's.
    first = [replace(s, multipliers=s.multipliers * s.point.feasible, cover=None) for s in first]
    posed, windows = smoothed(models, windows, exporting)
    if price := _source_price(windows):
        posed = [model.priced(0.0, price) for model in posed]
    start = Trajectory([each.point for each in map(revalued, posed, first)], windows, True)
    program = _ManySteps(posed, first, start)
    if any(model.scale_kva.any() for model in models) or any(w.highest_price for _, w in windows):
        start = descend(program, start, program.weight, program.worth, RULES)
    prices = dict(program.prices)
    for coupling, window in windows:
        if window.source_price:
            prices[coupling.name][:, -1] += window.source_price
    pairs = zip(program.solutions, start.points, strict=True)
    found = (replace(solution, point=point) for solution, point in pairs)
    return Schedule([*map(revalued, models, found)], prices)


def _source_price(windows: Windows) -> float:
    return sum(window.source_price for _, window in windows)


class _ManySteps:
    """The quadratic model over all the steps. Each has a trust region of its own."""

    def __init__(self, models: list[Model], first: list[Solution], start: Trajectory) -> None:
        self.models, self.solutions = models, first
        self._step_worth = max(model.problem.worth for model in models)
        highest_price = sum(window.highest_price for _, window in start.windows)
        self.worth = self._step_worth + highest_price * models[0].problem.limits.size_kva
        self.weight = local.WEIGHTS[0] * self.worth
        self.prices = {coupling.name: 0 * start.powers(coupling) for coupling, _ in start.windows}
        for coupling, window in start.windows:
            if window.highest_price:
                self.prices[coupling.name][:, -1] = window.highest_price / len(models)
        self._reach = np.full(len(models), FULL_REACH)
        self._x = self._scaled(start)
        self._last_move = 0 * self._x

    def _scaled(self, at: Trajectory) -> ndarray:
        sizes = np.array([np.where(m.scale_kva > 0, m.scale_kva, np.inf) for m in self.models])
        return np.array([point.kva for point in at.points]).view(float) / sizes

    def admits(self, at: Trajectory) -> bool:
        return all(window.admits(at.powers(coupling)) for coupling, window in at.windows)

    def propose(self, at: Trajectory) -> Proposal[Trajectory] | None:
        x = self._scaled(at)
        self._reach = _next_reach(self._reach, x - self._x, self._last_move)
        self._x, self._last_move = x, x - self._x
        source_price = sum(
            (self.prices[c.name][:, -1] for c, _ in at.windows if c.on_source), np.zeros(len(x))
        )
        multipliers = (solution.multipliers for solution in self.solutions)
        each = zip(self.models, at.points, multipliers, source_price, self._reach, strict=True)
        found = self._moves(steps := [StepModel(*parts) for parts in each], at)
        if found is None and self._reach.min() < FULL_REACH:
            # The couplings cannot be met so near.
            for step in steps:
                step.reach = FULL_REACH
            found = self._moves(steps, at)
        if found is None:
            return None
        moves, self.prices = found
        self.solutions = [
            Solution(old.point, old.positions, move.multipliers, old.steps + 1, move.line_duals)
            for old, move in zip(self.solutions, moves, strict=True)
        ]
        change = sum(move.change for move in moves)
        for coupling, window in at.windows:
            kw = at.powers(coupling)
            change += window.cost(kw + _change_kw(coupling, moves)) - window.cost(kw)
        excess = np.concatenate([move.excess for move in moves])
        size = sum(max(abs(point.objective), 1e-3 * self._step_worth) for point in at.points)
        size += sum(abs(w.cost(at.powers(c))) for c, w in at.windows if w.highest_price)
        tolerance = TOLERANCE * (size + 10 * self.weight * violation(excess - FEASIBLE))
        tolerance *= CURVED if any(window.curved for _, window in at.windows) else 1
        duals = np.concatenate([move.multipliers for move in moves])
        return Proposal(change, excess, duals, tolerance, lambda by: self._moved(at, moves, by))

    def _moves(self, steps: list[StepModel], at: Trajectory) -> Moves | None:
        """The best moves, on rows that no coupling wants to revise."""
        powers = [at.powers(coupling) for coupling, _ in at.windows]
        coupled = [(c, window.rows(kw)) for (c, window), kw in zip(at.windows, powers, strict=True)]
        while True:
            found, settled = best_moves(steps, coupled, self.weight), True
            for row, ((coupling, window), kw) in enumerate(zip(at.windows, powers, strict=True)):
                proposed = None if found is None else kw + _change_kw(coupling, found[0])
                if (rows := window.revised(kw, proposed)) is not None:
                    coupled[row], settled = (coupling, rows), False
            if settled:
                return found

    def _moved(self, at: Trajectory, moves: list[Move], length: float) -> Trajectory | None:
        kva = np.array([point.kva for point in at.points]) + length * np.array(
            [m.kva for m in moves]
        )
        for coupling, window in at.windows:
            kw = at.powers(coupling)
            corrected = window.corrected(kw, kw + length * _change_kw(coupling, moves))
            kva.real[:, coupling.units] = corrected[:, : len(coupling.units)]
        try:
            points = [
                model.evaluate(model.problem.units.clip(own), point)
                for model, point, own in zip(self.models, at.points, kva, strict=True)
            ]
        except NoPowerFlow:
            return None
        return replace(at, points=points)


def _change_kw(coupling: Powers, moves: list[Move]) -> ndarray:
    return np.array([coupling.powers(move.kva, move.source_kw) for move in moves])


def _next_reach(reach: ndarray, x: ndarray, last_x: ndarray) -> ndarray:
    """Each trust region's radius: smaller where steps oscillate, as across a kink in a curve."""
    size = np.abs(x).max(axis=1, initial=0)
    swings = (x * last_x).sum(axis=1) < -0.3 * (last_x**2).sum(axis=1)
    pressed = (size > 0.99 * reach) & ((x * last_x).sum(axis=1) > 0)
    return np.where(swings & (size > 1e-5), 0.3 * size, np.where(pressed, 1.5 * reach, reach))

"""Positions and setpoints for all the steps of one plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy import ndarray

from dss_opf.problem.coupling.base import Coupling, MoveLimits
from dss_opf.solvers.horizon.batteries import solve_horizon
from dss_opf.solvers.horizon.positions import (
    Horizon,
    choose_positions,
    free_positions,
    refined_positions,
)
from dss_opf.solvers.horizon.solver import Trajectory
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Schedule, Solution


def resting(couplings: list[Coupling]) -> tuple[ndarray, ndarray]:
    """The units that couplings tie, and their kW while the steps are solved apart."""
    none = [np.zeros(0, int)]
    units, kw = [c.units for c in couplings], [c.resting_kw for c in couplings]
    return np.concatenate(none + units), np.concatenate(none + kw).astype(float)


def move_limits(
    couplings: list[Coupling], states: Mapping[str, ndarray], first: int, count: int
) -> MoveLimits | None:
    """What all couplings together ask of the positions."""

    def both(a: MoveLimits, b: MoveLimits) -> MoveLimits:
        spare = np.minimum(*(each.allowed if each.spare is None else each.spare for each in (a, b)))
        return MoveLimits(a.cost + b.cost, a.day, np.minimum(a.allowed, b.allowed), spare)

    each = [found for c in couplings if (found := c.move_limits(states[c.name], first, count))]
    return reduce(both, each) if each else None


def solve_schedule(
    horizon: Horizon,
    first_step: int,
    couplings: list[Coupling],
    states: Mapping[str, ndarray],
) -> Schedule:
    """From the couplings' states before the step `first_step`.

    Positions and the coupled powers are chosen in turn, each with the other held.
    """
    model_at, count, home = horizon.model_at, horizon.count, horizon.home
    problem = model_at(0, home).problem
    limits = move_limits(couplings, states, first_step, count)
    windows = [(c, w) for c in couplings if (w := c.window(states[c.name], first_step, count))]
    units, resting_kw = resting(couplings)

    def with_positions(
        posed: Callable[[int, Model], Model], earlier: Schedule | None = None
    ) -> list[Solution]:
        def held_at(at: int, positions: dict[str, int]) -> Model:
            return posed(at, model_at(at, positions))

        held = replace(horizon, model_at=held_at)
        if limits:
            return choose_positions(held, limits)
        return refined_positions(held, earlier.solutions) if earlier else free_positions(held)

    def with_powers(solutions: list[Solution]) -> Schedule:
        horizon.progress("setpoints", 0, 0)
        models = [model_at(at, solution.positions) for at, solution in enumerate(solutions)]
        return solve_horizon(models, solutions, windows)

    def rank(schedule: Schedule) -> tuple[int, float]:
        solutions = schedule.solutions
        cost = Trajectory([solution.point for solution in solutions], windows).objective
        if limits:
            path = [problem.setting(each) for each in (home, *(s.positions for s in solutions))]
            cost += float(np.abs(np.diff(path, axis=0)).sum(axis=0) @ limits.cost)
        return sum(not solution.point.feasible for solution in solutions), cost

    first = with_positions(lambda _, model: model.held(units, resting_kw))
    if not windows:
        return Schedule(first)
    best = with_powers(first)
    if problem.setting_count == 1 or not len(units):
        return best
    kw = [solution.point.kva.real[units] for solution in best.solutions]
    others = [
        with_positions(lambda at, model: model.held(units, kw[at]), best if count > 1 else None)
    ]
    if count == 1:
        # No other step depends on these powers, so they can be chosen with the positions.
        others.append(with_positions(lambda _, model: model))
    for other in others:
        if [s.positions for s in other] != [s.positions for s in best.solutions]:
            best = min(best, with_powers(other), key=rank)
    return best

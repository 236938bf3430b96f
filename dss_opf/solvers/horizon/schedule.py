"""Positions and setpoints for all the steps of one plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy import ndarray

from dss_opf.problem.coupling.base import Coupling, MoveLimits
from dss_opf.solvers.continuous.repricing import at_import_price, with_objective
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

# The least share of its own price that a step keeps while positions are chosen for a peak. The
# search's penalty on a broken limit goes by that price.
OFF_PEAK = 0.05


def resting(couplings: list[Coupling]) -> tuple[ndarray, ndarray]:
    """The units that couplings tie, and their kW while the steps are solved apart."""
    none = [np.zeros(0, int)]
    units, kw = [c.units for c in couplings], [c.resting_kw for c in couplings]
    return np.concatenate(none + units), np.concatenate(none + kw).astype(float)


def source_price(couplings: list[Coupling], prices: Mapping[str, ndarray]) -> ndarray:
    """What the couplings' prices add to a kW at the sources, at one step or at each."""
    own = [prices[c.name][..., -1] for c in couplings if c.on_source and c.name in prices]
    return np.sum(own, axis=0)


def move_limits(
    couplings: list[Coupling], states: Mapping[str, ndarray], first: int, count: int
) -> MoveLimits | None:
    """What all couplings together ask of the positions."""

    def both(a: MoveLimits, b: MoveLimits) -> MoveLimits:
        spare = np.minimum(*(each.allowed if each.spare is None else each.spare for each in (a, b)))
        return MoveLimits(a.cost + b.cost, a.day, np.minimum(a.allowed, b.allowed), spare)

    each = [found for c in couplings if (found := c.move_limits(states[c.name], first, count))]
    return reduce(both, each) if each else None


def _charged(model: Model, price: float, from_kw: float) -> Model:
    """The model with a price on what the sources deliver beyond `from_kw`."""
    objective = model.priced(0.0, price).problem.objective
    return with_objective(model, replace(objective, constant=objective.constant - price * from_kw))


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
            return posed(at, at_import_price(model_at(at, positions)))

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
    if not (
        windows or any(model_at(at, home).problem.objective.source.below for at in range(count))
    ):
        return Schedule(first)
    best = with_powers(first)
    peaked = limits is not None and any(coupling.on_source for coupling in couplings)
    if problem.setting_count == 1 or not (len(units) or peaked):
        return best
    kw = [solution.point.kva.real[units] for solution in best.solutions]

    def at_the_powers(at: int, model: Model) -> Model:
        if peaked:
            # Scarce operations are for the steps that set a peak.
            own, now_kw = (
                model.problem.objective.prices[0],
                best.solutions[at].point.source_kva.real,
            )
            price = max(source_price(couplings, best.prices)[at], -(1 - OFF_PEAK) * abs(own))
            model = _charged(model, price, now_kw)
        return model.held(units, kw[at])

    others = [with_positions(at_the_powers, best if count > 1 else None)]
    if count == 1:
        # No other step depends on these powers, so they can be chosen with the positions.
        others.append(with_positions(lambda _, model: model))
    for other in others:
        if [s.positions for s in other] != [s.positions for s in best.solutions]:
            best = min(best, with_powers(other), key=rank)
    return best

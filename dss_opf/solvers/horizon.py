"""Optimise many instants together, where batteries carry energy from each to the next.

This is the local solver's method over the whole horizon: every iterate is an exact power flow
at every instant. A battery has one kW at each, so it never charges and discharges at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from dss_opf.network.powerflow import NoPowerFlow
from dss_opf.network.storage import MARGIN, Batteries
from dss_opf.problem.operating_ranges import UNCHOSEN, undeliverable, within
from dss_opf.solvers import local
from dss_opf.solvers.horizon_program import EnergyRows, Instant, Move, best_moves
from dss_opf.solvers.horizon_ranges import choose_over_horizon
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import FEASIBLE, Cover, Point, Solution
from dss_opf.solvers.step import violation

MAX_STEPS = 40
MAX_CHOICES = 6
# Of the objective, summed over the instants.
TOLERANCE = 1e-7
# OpenDSS lifts a battery to its reserve if it loses anything below it, even by rounding. So it
# charges by at least this share of its kVA there, and may end this share of its size fuller.
TRICKLE, TRICKLED = 1e-8, 5e-6


@dataclass(frozen=True, eq=False)
class Horizon:
    """The batteries' part of the problem over some instants."""

    batteries: Batteries
    unit: ndarray  # each battery's row among the units
    hours: float  # that each instant lasts
    start_kwh: ndarray
    end: str  # the study's `battery_end`

    # The instant from which each battery that starts below its reserve has reached it.
    replenished: ndarray | float = np.inf

    def bounds_kwh(self, instants: int) -> tuple[ndarray, ndarray]:
        """The least and the most that each battery may hold after each instant."""
        batteries, reached = self.batteries, np.arange(instants)[:, None] >= self.replenished
        floor = np.where(
            reached, batteries.floor_kwh, np.minimum(batteries.floor_kwh, self.start_kwh)
        )
        ceiling = np.tile(np.maximum(batteries.ceiling_kwh, self.start_kwh), (instants, 1))
        if self.end != "free":
            floor[-1] = np.maximum(floor[-1], batteries.start_kwh)
        if self.end == "same":
            low = batteries.start_kwh < batteries.reserve_kwh
            floor[-1] = batteries.start_kwh
            ceiling[-1] = batteries.start_kwh + low * TRICKLED * batteries.rated_kwh
        return floor, ceiling

    def stored_kwh(self, kw: ndarray) -> ndarray:
        """What a schedule leaves after each instant."""
        return self.start_kwh + np.cumsum(self.hours * self.batteries.gain_kw(kw), axis=0)

    def miss(self, kw: ndarray) -> float:
        """How far a schedule takes any battery outside its bounds, as a share of its size."""
        (floor, ceiling), stored = self.bounds_kwh(len(kw)), self.stored_kwh(kw)
        return float(
            (np.maximum(floor - stored, stored - ceiling) / self.batteries.rated_kwh).max()
        )


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each instant's solution, and the price on each battery's kW at which it is stationary."""

    solutions: list[Solution]
    battery_prices: ndarray


def held(model: Model, unit: ndarray, kw: ndarray, *, at_most: bool = False) -> Model:
    """The model with some units' kW fixed, or capped, as near to `kw` as their ranges allow."""
    units = model.problem.units
    kw_min, kw_max = units.kw_min.copy(), units.kw_max.copy()
    kw_max[unit] = np.clip(kw, kw_min[unit], kw_max[unit])
    if not at_most:
        kw_min[unit] = kw_max[unit]
    return model.with_units(replace(units, kw_min=kw_min, kw_max=kw_max))


def solve_horizon(models: list[Model], first: list[Solution], horizon: Horizon) -> Schedule:
    """A local optimum of all the instants together, from a solution of each, at its positions."""
    relaxed = _solve_convex(models, first, horizon)
    units = [model.problem.units for model in models]
    kva = np.array([solution.point.kva for solution in relaxed.solutions])
    if not any(undeliverable(each, at).any() for each, at in zip(units, kva, strict=True)):
        return relaxed
    found = _solve_in_ranges(models, relaxed.solutions, horizon) or first
    # The relaxed schedule and its prices still give the bound.
    covers = [
        Cover(each, ((each, replace(leaf, cover=None)),))
        for each, leaf in zip(units, relaxed.solutions, strict=True)
    ]
    solutions = [replace(s, line_duals=None, cover=c) for s, c in zip(found, covers, strict=True)]
    return Schedule(solutions, relaxed.battery_prices)


def _solve_in_ranges(
    models: list[Model], relaxed: list[Solution], horizon: Horizon
) -> list[Solution]:
    """The schedule in ranges near a relaxed one, chosen anew while they make it break a limit."""
    units = [model.problem.units for model in models]
    kva = np.array([solution.point.kva for solution in relaxed])
    failures: list[ndarray] = []
    tried: list[list[Solution]] = []
    for _ in range(MAX_CHOICES):
        choices = choose_over_horizon(units, kva, failures, horizon)
        narrowed = [
            m.with_units(within(m.problem.units, c)) for m, c in zip(models, choices, strict=True)
        ]
        found = _solve_convex(narrowed, _clipped(narrowed, relaxed), horizon).solutions
        # With an efficiency curve, those ranges may leave no way to the end state after all.
        if horizon.miss(_battery_kw([solution.point for solution in found], horizon)) > MARGIN:
            break
        tried.append(found)
        pairs = zip(relaxed, found, strict=True)
        broken = np.array([was.point.feasible and not now.point.feasible for was, now in pairs])
        failed = np.where(broken[:, None], choices, UNCHOSEN)
        if not broken.any() or any(np.array_equal(failed, each) for each in failures):
            break
        failures.append(failed)
    return min(tried, key=lambda each: sum(not s.point.feasible for s in each), default=[])


def _clipped(models: list[Model], solutions: list[Solution]) -> list[Solution]:
    return [
        replace(each, point=model.evaluate(model.problem.units.clip(each.point.kva), each.point))
        for model, each in zip(models, solutions, strict=True)
    ]


def _solve_convex(models: list[Model], first: list[Solution], horizon: Horizon) -> Schedule:
    """The same, over the convex set around each unit's operating ranges."""
    schedule, batteries = _descend(models, first, horizon), horizon.batteries
    low = horizon.start_kwh < batteries.reserve_kwh - MARGIN * batteries.rated_kwh
    if not low.any():
        return schedule
    # A battery below its reserve gives nothing until it has reached it, and then stays above it.
    kw = _battery_kw([solution.point for solution in schedule.solutions], horizon)
    above = (horizon.stored_kwh(kw) > batteries.floor_kwh) & (horizon.end != "same")
    replenished = np.where(low & above.any(axis=0), above.argmax(axis=0), np.inf)
    waiting = low & (np.arange(len(models))[:, None] <= replenished)
    most_kw = batteries.holding_kw - TRICKLE * batteries.kva
    models = [
        held(model, horizon.unit[rows], most_kw[rows], at_most=True)
        for model, rows in zip(models, waiting, strict=True)
    ]
    return _descend(models, _clipped(models, first), replace(horizon, replenished=replenished))


def _descend(models: list[Model], first: list[Solution], horizon: Horizon) -> Schedule:
    # The multipliers of limits that one instant could not meet alone are only the penalty's.
    first = [replace(s, multipliers=s.multipliers * s.point.feasible, cover=None) for s in first]
    schedule = Schedule(first, np.zeros((len(models), len(horizon.unit))))
    if not any(model.scale_kva.any() for model in models):
        return schedule
    worth = max(model.worth for model in models)
    weight, price = local.WEIGHTS[0] * worth, 0.0
    merits: list[tuple[float, float]] = []
    charging: ndarray | None = None
    reach, last_x = np.full(len(models), 4.0), np.zeros((len(models), len(models[0].scale_kva)))
    for _ in range(MAX_STEPS):
        solutions = schedule.solutions
        points = [solution.point for solution in solutions]
        kw = _battery_kw(points, horizon)
        # A schedule that breaks the energy limits must be left, whatever that costs.
        sound = horizon.miss(kw) < MARGIN / 4
        instants = [
            Instant(model, solution.point, solution.multipliers, most if sound else 4.0)
            for model, solution, most in zip(models, solutions, reach, strict=True)
        ]
        moves, charging = _propose(instants, horizon, kw, charging, weight)
        if moves is None:
            break
        price = min(weight, max(2 * max(m.multipliers.max(initial=0) for m in moves), price / 4))
        price = max(price, 1e-3 * worth)
        broken = sum(violation(point.excess) for point in points)
        gain = price * (broken - sum(violation(m.excess) for m in moves)) - sum(
            move.change for move in moves
        )
        merits = [*merits[-2:], (sum(point.objective for point in points), broken)] if sound else []
        ceiling = max((cost + price * excess for cost, excess in merits), default=np.inf)
        stuck = weight * sum(violation(move.excess - FEASIBLE) for move in moves)
        size = sum(max(abs(point.objective), 1e-3 * worth) for point in points)
        tolerance = TOLERANCE * (size + 10 * stuck)
        moved = _line_search(models, points, moves, price, ceiling + tolerance, gain)
        schedule = Schedule(
            [
                Solution(point, model.positions, move.multipliers, old.steps + 1, move.line_duals)
                for point, model, move, old in zip(
                    moved or points, models, moves, solutions, strict=True
                )
            ],
            np.array([move.battery_price for move in moves]),
        )
        if moved is None:
            break
        x = np.array(
            [
                (after.kva - before.kva).view(float) / np.maximum(model.scale_kva, 1e-300)
                for after, before, model in zip(moved, points, models, strict=True)
            ]
        )
        reach, last_x = _next_reach(reach, x, last_x), x
        met = all(
            p.feasible or m.excess.max() > FEASIBLE for p, m in zip(moved, moves, strict=True)
        )
        if abs(gain) < tolerance and met and horizon.miss(_battery_kw(moved, horizon)) < MARGIN / 4:
            break
    return schedule


def _next_reach(reach: ndarray, x: ndarray, last_x: ndarray) -> ndarray:
    """Rein in an instant that swings to and fro, as it does across a kink in a load's curve."""
    size = np.abs(x).max(axis=1)
    swings = (x * last_x).sum(axis=1) < -0.3 * (last_x**2).sum(axis=1)
    pressed = (size > 0.99 * reach) & ((x * last_x).sum(axis=1) > 0)
    return np.where(swings & (size > 1e-5), 0.3 * size, np.where(pressed, 1.5 * reach, reach))


def _battery_kw(points: list[Point], horizon: Horizon) -> ndarray:
    return np.array([point.kva.real[horizon.unit] for point in points])


def _propose(
    instants: list[Instant], horizon: Horizon, kw: ndarray, charging: ndarray | None, weight: float
) -> tuple[list[Move] | None, ndarray | None]:
    """The best moves, and which side each battery was held to count its energy on, if any."""
    batteries = horizon.batteries
    away = kw - batteries.holding_kw
    charge, discharge = (horizon.hours * slope for slope in batteries.slopes(kw))
    bounds = horizon.bounds_kwh(len(kw))
    slopes = charge, discharge
    rows = EnergyRows(
        horizon.unit, away, slopes, None, horizon.start_kwh, *bounds, batteries.rated_kwh
    )
    if charging is None:
        moves = best_moves(instants, rows, weight)
        if moves is None:
            return None, None
        after = away + np.array([move.kva.real[horizon.unit] for move in moves])
        stored = horizon.start_kwh - np.cumsum(
            np.maximum(charge * after, discharge * after), axis=0
        )
        if ((stored - bounds[1]) / batteries.rated_kwh).max() < MARGIN / 10:
            return moves, None
        # Those moves throw energy away, which no battery can.
        charging = after < 0
    else:
        # At rest, either side is exact, so the other one gets its turn.
        charging = np.where(np.abs(away) < 1e-6 * batteries.kva, ~charging, away < 0)
    chosen = np.where(charging, charge, discharge)
    moves = best_moves(instants, replace(rows, chosen=chosen), weight)
    if moves is None:
        # The sides leave no way to the end state. Start again from the quickest way there.
        short = np.broadcast_to(horizon.start_kwh <= batteries.start_kwh, kw.shape)
        chosen = np.where(short, charge, discharge)
        return best_moves(instants, replace(rows, chosen=chosen), weight), short
    return moves, charging


def _line_search(
    models: list[Model],
    points: list[Point],
    moves: list[Move],
    price: float,
    ceiling: float,
    gain: float,
) -> list[Point] | None:
    """The points some way along the moves at which the merit is low enough."""
    for length in 0.4 ** np.arange(9):
        try:
            trial = [
                model.evaluate(model.problem.units.clip(point.kva + length * move.kva), point)
                for model, point, move in zip(models, points, moves, strict=True)
            ]
        except NoPowerFlow:
            continue
        merit = sum(point.objective + price * violation(point.excess) for point in trial)
        if merit <= ceiling - 0.05 * length * gain:
            return trial
    return None

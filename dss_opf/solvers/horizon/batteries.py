"""What is not convex in a horizon: operating ranges, a battery below its reserve, an EffCurve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.network.storage import MARGIN, Batteries
from dss_opf.problem.coupling.energy_window import TRICKLE, EnergyWindow
from dss_opf.problem.operating_ranges import UNCHOSEN, undeliverable, within
from dss_opf.solvers.horizon.kinks import Windows
from dss_opf.solvers.horizon.ranges import choose_over_horizon
from dss_opf.solvers.horizon.solver import rank, solve_coupled
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Cover, Schedule, Solution

# Each choice of ranges costs a whole solve. An inverter has five, so these can try them all.
MAX_CHOICES = 6
# The share of its kVA that a battery keeps from a jump: as far as its power may miss in OpenDSS.
CLEARANCE = 1e-5


def solve_horizon(models: list[Model], first: list[Solution], windows: Windows) -> Schedule:
    """A schedule that the devices deliver, from a solution of each step, at its positions."""
    relaxed = _solve_convex(models, first, windows)
    units = [model.problem.units for model in models]
    kva = _setpoints(relaxed.solutions)
    if not any(undeliverable(each, at).any() for each, at in zip(units, kva, strict=True)):
        return relaxed
    found = _solve_in_ranges(models, relaxed.solutions, windows) or first
    # The relaxed schedule and its prices still give the bound.
    covers = [
        Cover(each, ((each, replace(leaf, cover=None)),))
        for each, leaf in zip(units, relaxed.solutions, strict=True)
    ]
    solutions = [replace(s, line_duals=None, cover=c) for s, c in zip(found, covers, strict=True)]
    return Schedule(solutions, relaxed.prices)


def _setpoints(solutions: list[Solution]) -> ndarray:
    return np.array([solution.point.kva for solution in solutions])


def _energy(windows: Windows) -> EnergyWindow | None:
    return next((window for _, window in windows if isinstance(window, EnergyWindow)), None)


def _with_energy(windows: Windows, replenished: ndarray | float) -> Windows:
    """The windows for a solve of their own."""
    return [
        (coupling, replace(w, replenished=replenished) if isinstance(w, EnergyWindow) else w)
        for coupling, w in windows
    ]


def _solve_in_ranges(
    models: list[Model], relaxed: list[Solution], windows: Windows
) -> list[Solution]:
    """The schedule in ranges near a relaxed one, chosen anew while they make it break a limit."""
    units, energy = [model.problem.units for model in models], _energy(windows)
    failures: list[ndarray] = []
    tried: list[list[Solution]] = []
    for _ in range(MAX_CHOICES):
        choices = choose_over_horizon(units, _setpoints(relaxed), failures, energy)
        narrowed = [
            m.with_units(within(m.problem.units, c)) for m, c in zip(models, choices, strict=True)
        ]
        found = _solve_convex(narrowed, _clipped(narrowed, relaxed), windows).solutions
        # With an efficiency curve, those ranges may leave no way to the end state after all.
        if energy and energy.miss(_setpoints(found).real[:, energy.unit]) > MARGIN:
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


def _solve_convex(models: list[Model], first: list[Solution], windows: Windows) -> Schedule:
    """The optimum over the convex set around each unit's operating ranges."""
    if (energy := _energy(windows)) is None:
        return solve_coupled(models, first, windows)
    schedule = _above_reserve(models, first, windows, energy)
    kw = _setpoints(schedule.solutions).real[:, energy.unit]
    # The nearer side of a doubled range may overfill or starve a battery. Then all its steps
    # charge less, or else all charge more.
    for split in (0.5, 0.0, 1.0):
        if (ranges := _between_doubled(energy.batteries, kw, split)) is None:
            break
        narrowed = [m.within(energy.unit, *own) for m, own in zip(models, ranges, strict=True)]
        found = _above_reserve(narrowed, _clipped(narrowed, schedule.solutions), windows, energy)
        if energy.miss(_setpoints(found.solutions).real[:, energy.unit]) <= MARGIN:
            return found
    return schedule


def _between_doubled(batteries: Batteries, kw: ndarray, split: float) -> ndarray | None:
    """(steps, 2, batteries): ranges clear of `doubled_kw`; None if `kw` is clear.

    A power goes to the lower end of a doubled range from this share `split` of it.
    """
    low, high = np.full(kw.shape, -np.inf), np.full(kw.shape, np.inf)
    for row, kva in enumerate(batteries.kva):
        for start, end in batteries.doubled_kw(row) + CLEARANCE * np.array([-kva, kva]):
            above = kw[:, row] > start + split * (end - start)
            low[above, row] = np.maximum(low[above, row], end)
            high[~above, row] = np.minimum(high[~above, row], start)
    return None if ((low <= kw) & (kw <= high)).all() else np.stack([low, high], axis=1)


def _above_reserve(
    models: list[Model], first: list[Solution], windows: Windows, energy: EnergyWindow
) -> Schedule:
    schedule, batteries = (
        solve_coupled(models, first, _with_energy(windows, np.inf)),
        energy.batteries,
    )
    low = energy.start_kwh < batteries.reserve_kwh - MARGIN * batteries.rated_kwh
    if not low.any():
        return schedule
    # A battery below its reserve gives nothing until it has reached it, and then stays above it.
    kw = _setpoints(schedule.solutions).real[:, energy.unit]
    above = (energy.stored_kwh(kw) > batteries.floor_kwh) & (energy.end != "same")
    replenished = np.where(low & above.any(axis=0), above.argmax(axis=0), np.inf)
    steps, most_kw = np.arange(len(models))[:, None], batteries.holding_kw - TRICKLE * batteries.kva

    def replenishing(at: ndarray) -> Schedule:
        narrowed = [
            model.within(energy.unit[rows], -np.inf, most_kw[rows])
            for model, rows in zip(models, low & (steps <= at), strict=True)
        ]
        return solve_coupled(narrowed, _clipped(narrowed, first), _with_energy(windows, at))

    # If that schedule lives on what lies below the reserve, it may pay to reach it in time.
    needed = low & (kw.argmax(axis=0) > 0) & (kw.max(axis=0) > 1e-3 * batteries.kva)
    in_time = np.where(needed & (energy.end != "same"), kw.argmax(axis=0) - 1, np.inf)
    best = replenishing(replenished)
    if (in_time < replenished).any():
        other = replenishing(np.minimum(in_time, replenished))
        checked = replace(energy, replenished=np.minimum(in_time, replenished))
        if checked.admits(_setpoints(other.solutions).real[:, energy.unit]):
            return min(best, other, key=lambda each: rank(each, windows))
    return best

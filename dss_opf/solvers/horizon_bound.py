"""A lower bound for a whole series with batteries.

Put any price on each battery's kW at each step. The series then costs at least the sum of the
steps' own bounds at those prices, less the most that the batteries could earn by them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.storage import Batteries
from dss_opf.solvers.model import Model


def priced(model: Model, unit: ndarray, prices: ndarray) -> Model:
    """The model with a further cost on the kW of some units."""
    objective = model.problem.objective
    slope = objective.units.slope.copy()
    slope[unit, 0] += prices
    objective = replace(
        objective,
        units=replace(objective.units, slope=slope),
        constant=objective.constant + float(prices @ objective.units.centre[unit, 0]),
    )
    return replace(model, problem=replace(model.problem, objective=objective))


def most_earned(
    batteries: Batteries, kw_range: ndarray, prices: ndarray, hours: float, end: str
) -> float | None:
    """An upper bound on Σ price × kW × hours, over every schedule that the energy limits allow.

    `kw_range` is (2, batteries). None if a battery has an efficiency curve.
    """
    if any(curve is not None for curve in batteries.curve):
        return None
    # The gain is straight between these three powers, so the extremes lie among them.
    corners_kw = np.vstack([kw_range, np.clip(batteries.holding_kw, *kw_range)])
    gains_kwh = hours * batteries.gain_kw(corners_kw)
    total = 0.0
    for row, start in enumerate(batteries.stored_kwh):
        floor = np.full(len(prices), min(batteries.reserve_kwh[row], start))
        ceiling = np.full(len(prices), max(batteries.rated_kwh[row], start))
        if end != "free":
            floor[-1] = start
        if end == "same":
            ceiling[-1] = start
        earned = hours * np.outer(prices[:, row], corners_kw[:, row])
        worth = _worth_of_energy(earned, gains_kwh[:, row], start, floor, ceiling)
        # Whatever a stored kWh is taken to be worth, this is at least what any schedule earns.
        rise = np.append(worth[1:], 0.0) - worth
        total += (earned + np.outer(worth, gains_kwh[:, row])).max(axis=1).sum()
        total += worth[0] * start + np.maximum(rise * floor, rise * ceiling).sum()
    return float(total)


def _worth_of_energy(
    earned: ndarray, gains_kwh: ndarray, start_kwh: float, floor: ndarray, ceiling: ndarray
) -> ndarray:
    """The multipliers of the energy balance, in the linear program that mixes the corners."""
    from scipy.optimize import linprog

    steps = len(earned)
    every = sparse.eye_array(steps)
    rise = every - sparse.eye_array(steps, k=-1) if steps > 1 else every
    rows = sparse.block_array(
        [[sparse.kron(every, [-gains_kwh]), rise], [sparse.kron(every, [[1.0] * 3]), None]]
    )
    answer = linprog(
        np.append(-earned.ravel(), np.zeros(steps)),
        A_eq=rows,
        b_eq=np.concatenate([[start_kwh], np.zeros(steps - 1), np.ones(steps)]),
        bounds=np.vstack([np.tile([0.0, 1.0], (3 * steps, 1)), np.column_stack([floor, ceiling])]),
    )
    return -answer.eqlin.marginals[:steps] if answer.success else np.zeros(steps)

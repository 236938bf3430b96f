"""Choices of ε, from cheap to dear. A larger ε makes the Lagrangian convex but widens the gap.

A ladder has a row of ε for each rung. The choice decides only how tight the bound is.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.solvers.bound.devices import fixed_leg_falls, unit_falls
from dss_opf.solvers.bound.lagrangian import Lagrangian

# The share of the objective that each rung may add to the gap.
BUDGETS = 2e-7 * 2.0 ** np.arange(34)


def _sizes(lagrangian: Lagrangian, box_pu: ndarray) -> tuple[ndarray, ndarray]:
    """Each leg's share of the feeder, and about what an ε of 1 on it would cost."""
    model, flow = lagrangian.model, lagrangian.point.flow
    (owner, share), legs = model.problem.leg_owners, model.problem.set_legs
    w, size_kva = np.abs(flow.u_pu) ** 2, np.abs(flow.power_kva)
    # A leg with a setpoint can swing through its whole range, any other only as far as its w.
    swing = np.clip(np.abs(box_pu**2 / w - 1).max(axis=0), 1e-2, 1.0)
    reach_kva = np.abs(share[legs]) * model.scale_kva.reshape(-1, 2).max(axis=1)[owner[legs]]
    size_kva[legs] = np.maximum(size_kva[legs], reach_kva)
    swing[legs[reach_kva > 0]] = 1.0
    size_kva = np.maximum(size_kva, 1e-3 * size_kva.sum() / max(len(w), 1) + 1e-6)
    return size_kva / size_kva.sum(), (size_kva * swing) ** 2 / w


def estimated_ladder(lagrangian: Lagrangian, box_pu: ndarray, scale: float) -> ndarray:
    """Each rung's budget, shared between the legs by their size."""
    share, cost = _sizes(lagrangian, box_pu)
    return np.outer(scale * BUDGETS, share / cost)


def measured_ladder(lagrangian: Lagrangian, box_pu: ndarray, scale: float) -> ndarray:
    """On each rung, the largest ε that each device's share of the budget really buys.

    A device that is pressed against its limits, or has a curved cost, takes a large ε for free.
    """
    owner, legs = lagrangian.model.problem.leg_owners[0], lagrangian.model.problem.set_legs
    share, _ = _sizes(lagrangian, box_pu)
    share[legs] = np.bincount(owner[legs], share[legs])[owner[legs]]
    tried = estimated_ladder(lagrangian, box_pu, scale)
    costs = np.array([fixed_leg_falls(lagrangian, epsilon, box_pu) for epsilon in tried])
    costs[:, legs] = [unit_falls(lagrangian, epsilon, box_pu)[owner[legs]] for epsilon in tried]
    costs = np.maximum.accumulate(costs - costs[0])
    rungs = [np.maximum((costs <= scale * budget * share).sum(axis=0) - 1, 0) for budget in BUDGETS]
    return np.take_along_axis(tried, np.array(rungs), axis=0)

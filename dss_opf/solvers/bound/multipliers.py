"""Choices of ε and τ, from tight to safe. Safe ones make the network's part convex.

Each array of choices has a row for each level. The choice decides only how tight the bound is.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from dss_opf.solvers.bound.definite import ConvexForm
from dss_opf.solvers.bound.devices import fixed_leg_falls, unit_falls
from dss_opf.solvers.bound.lagrangian import Lagrangian

# The share of the objective that each level may add to the gap: from a tenth of the proof's margin
# to far past any useful gap. Doubling overspends by at most a factor of two.
BUDGETS = 2e-7 * 2.0 ** np.arange(34)
# The τ that a load may take, over its kVA and the price of power. Any τ ≥ 0 is valid, so the grid
# need only be wide: none, then 0.02 to 650.
TAU_SIZES = np.append(0, 0.02 * 2.0 ** np.arange(16))
# What a unit of τ is charged on each level, from next to nothing upwards. The levels are bisected,
# so a wide range costs few factorisations.
TAU_PRICES = 1e-9 * 2.0 ** np.arange(26)
# Choices times legs that are bounded in one call. It limits the memory, and changes no result.
VALUES_AT_ONCE = 8000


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


def estimated_epsilons(lagrangian: Lagrangian, box_pu: ndarray, scale: float) -> ndarray:
    """Each level's budget, shared between the legs by their size."""
    share, cost = _sizes(lagrangian, box_pu)
    return np.outer(scale * BUDGETS, share / cost)


def measured_epsilons(lagrangian: Lagrangian, box_pu: ndarray, scale: float) -> ndarray:
    """On each level, the largest ε that each device's share of the budget really buys.

    A device that is pressed against its limits, or has a curved cost, takes a large ε for free.
    """
    owner, legs = lagrangian.model.problem.leg_owners[0], lagrangian.model.problem.set_legs
    share, _ = _sizes(lagrangian, box_pu)
    share[legs] = np.bincount(owner[legs], share[legs])[owner[legs]]
    tried = estimated_epsilons(lagrangian, box_pu, scale)
    some = _in_groups(tried)
    costs = np.vstack([fixed_leg_falls(lagrangian, each, box_pu) for each in some])
    own = np.vstack([unit_falls(lagrangian, each, box_pu) for each in some])
    costs[:, legs] = own[:, owner[legs]]
    costs = np.maximum.accumulate(costs - costs[0])
    levels = [(costs <= scale * budget * share).sum(axis=0) for budget in BUDGETS]
    return np.take_along_axis(tried, np.maximum(np.array(levels) - 1, 0), axis=0)


def _in_groups(choices: ndarray) -> list[ndarray]:
    return np.array_split(choices, min(1 + choices.size // VALUES_AT_ONCE, len(choices)))


def stiffened(lagrangian: Lagrangian, epsilon: ndarray, stiffness: float) -> ndarray:
    """An ε that holds each load close to its curve. It pays only with a τ to offset its cost."""
    fixed, flow = lagrangian.model.problem.leg_owners[0] < 0, lagrangian.point.flow
    size_kva = np.abs(flow.power_kva)
    stiff = stiffness * np.abs(flow.u_pu) ** 2 / (size_kva + 1e-3 * size_kva.mean() + 1e-9)
    return np.where(fixed, np.maximum(epsilon, stiff), epsilon)


def tau_choices(
    lagrangian: Lagrangian, convex: ConvexForm, epsilon: ndarray, box_pu: ndarray, price: float
) -> ndarray:
    """Choices of τ: curvature moved from the network to loads whose own terms are not convex.

    On each level a load takes what gains it more than it costs. The cost goes by how far its
    voltage moves in the network's softest direction, and doubles from level to level.
    """
    legs, flow = lagrangian.model.grid.legs, lagrangian.point.flow
    size_kva = np.abs(flow.power_kva) * (lagrangian.model.problem.leg_owners[0] < 0)
    softness = np.abs(legs @ convex.solve(legs.T @ (size_kva * flow.u_pu))) ** 2
    softness = softness / max(softness.max(), 1e-300) + 1e-3
    tried = np.outer(TAU_SIZES * price, size_kva)
    falls = np.vstack(
        [fixed_leg_falls(lagrangian, epsilon, box_pu, tau) for tau in _in_groups(tried)]
    )
    levels = [(falls + rate * softness * tried).argmin(axis=0) for rate in TAU_PRICES]
    return np.vstack([np.take_along_axis(tried, np.array(levels), axis=0), tried[:1]])

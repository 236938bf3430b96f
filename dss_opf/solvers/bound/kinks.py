"""A bound where exports have a price of their own, from smooth objectives that lie below it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy import ndarray

from dss_opf.problem.objectives import EXPORTS, Objective
from dss_opf.solvers.bound.devices import least_in_disc
from dss_opf.solvers.bound.proof import MARGIN, SMALL_GAP, Bound, prove
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.continuous.repricing import revalued, with_objective
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution


def prove_kinked(
    model: Model,
    solution: Solution,
    prices: Mapping[str, ndarray],
    goal: float = SMALL_GAP,
    ceiling: float = np.inf,
) -> Bound:
    """`prove`, with or without that kink. `prices` may have the multiplier of its row."""
    objective, point = model.problem.objective, solution.point
    ceiling = min(ceiling, point.objective)
    if not objective.source.below:
        return prove(model, solution, goal, ceiling)

    def below(smooth: Objective, *, afresh: bool = False) -> Bound:
        posed = with_objective(model.at(solution.positions), smooth)
        if (floor := _without_network(posed)) is not None:
            return Bound(min(floor, ceiling) - MARGIN * max(abs(floor), model.problem.negligible))
        own = (
            solve_local(posed, like=solution, insist=False) if afresh else revalued(posed, solution)
        )
        return prove(posed, own, goal, ceiling)

    (buy, sell), exporting = objective.prices, point.source_kva.real < 0
    if sell > buy:
        # The cost is the lesser of those at each price alone.
        bounds = [below(objective.at_price(price), afresh=True) for price in (buy, sell)]
        return min(bounds, key=lambda bound: -np.inf if bound.value is None else bound.value)
    # It is at least that at any one price between the two. At none, that needs no power flow.
    free = below(objective.at_price(0.0)) if sell <= 0 <= buy else Bound(None)
    size = max(abs(ceiling), model.problem.negligible)
    if free.value is not None and free.value >= ceiling - goal * size / 2:
        return free
    nearest = objective.at_price(sell if exporting else buy)
    bounds = [below(objective.at_kink(prices[EXPORTS]) if EXPORTS in prices else nearest), free]
    return max(bounds, key=lambda bound: -np.inf if bound.value is None else bound.value)


def _without_network(model: Model) -> float | None:
    """The least cost of the setpoints, if nothing else has a price."""
    objective, units = model.problem.objective, model.problem.units
    source = objective.source
    if objective.losses or source.slope.any() or source.weight.any() or objective.squares:
        return None
    terms, (low, high) = objective.units, (end.reshape(-1, 2) for end in (units.low, units.high))
    slope = terms.slope - 2 * terms.weight * terms.centre
    least = least_in_disc(slope, terms.weight, low, high, units.kva, high).sum()
    return float(least + objective.value(0.0, 0j, np.zeros(len(units), complex)))

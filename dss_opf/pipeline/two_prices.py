"""One step whose exports have a price of their own, so that its cost has a kink at no import.

The local solver takes the price on the side where it stands. So it may stall at the kink, miss a
better point beyond it, or stay wherever exports are free. What it found is taken on from here.
"""

from __future__ import annotations

import logging
from dataclasses import replace

from numpy import ndarray

from dss_opf.errors import NoPowerFlow
from dss_opf.pipeline.optimise import best_solution
from dss_opf.pipeline.plan import Plan
from dss_opf.problem.objectives import EXPORTS
from dss_opf.solvers.continuous.repricing import revalued, with_objective
from dss_opf.solvers.horizon.batteries import solve_horizon
from dss_opf.solvers.jumps import solve_around_jumps
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Schedule, Solution

log = logging.getLogger(__name__)

# A search that ends with this share of the feeder's size imported was not held up by the kink.
CLEAR_OF_KINK = 0.01


def at_two_prices(plan: Plan, other_settings: bool) -> Plan:
    """The plan at its optimum; with `other_settings`, also at other positions."""
    model, solution = plan.solved
    if (plan.optimum and plan.feasible) or not model.problem.objective.source.below:
        return plan
    try:
        found, prices = solve_two_prices(model, solution, other_settings)
    except NoPowerFlow as error:
        log.info("The plan stays as it is: %s.", error)
        return plan
    if not found.point.feasible:
        return plan
    notes = () if plan.optimum else plan.notes
    return replace(plan.on(model, found), prices=prices, optimum=None, notes=notes)


def solve_two_prices(
    model: Model, start: Solution, other_settings: bool = False
) -> tuple[Solution, dict[str, ndarray]]:
    """A local optimum from another solution, with its prices if it is at the kink.

    The problem is solved at each price alone. If exports earn more, the cost is the lesser of those
    two. If they earn less, an answer on its own price's side is the optimum, or else the kink is.
    """
    objective = model.problem.objective
    if not objective.source.below:
        return start, {}
    (buy, sell), convex = objective.guiding_prices, objective.source.below < 0

    def solve(price: float, like: Solution, search: bool) -> Solution:
        alone = with_objective(model.at(like.positions), objective.at_price(price))
        return revalued(model, best_solution(alone if search else alone.pinned(), like=like))

    clear_kw = CLEAR_OF_KINK * model.problem.limits.size_kva
    searched = start.point.feasible and start.point.source_kva.real > clear_kw
    bought = solve(buy, start, other_settings and not (searched and objective.prices[0]))
    if not bought.point.feasible or (convex and not _exports(bought)):
        return bought, {}
    sold = solve(sell, bought, search=False)
    # If only the source is priced, and both ways alike, the same positions are best.
    alike = buy * sell > 0 and not objective.units.slope.any()
    if other_settings and not alike and (_exports(sold) or not convex):
        sold = solve(sell, sold, search=True)
    if not convex:
        return min(bought, sold, key=_rank), {}
    if sold.point.feasible and _exports(sold):
        return sold, {}

    def at_the_kink(models: list[Model], last: Schedule | None) -> Schedule:
        # Where many setpoints would cost the same, those at the price of imports waste nothing.
        first = replace(bought, point=models[0].evaluate(bought.point.kva, bought.point))
        return solve_horizon(models, [first], [])

    schedule = solve_around_jumps([model.at(bought.positions)], at_the_kink)
    return min(*schedule.solutions, bought, sold, key=_rank), {EXPORTS: schedule.prices[EXPORTS][0]}


def _exports(solution: Solution) -> bool:
    return solution.point.source_kva.real < 0


def _rank(solution: Solution) -> tuple[bool, float]:
    return not solution.point.feasible, solution.point.objective

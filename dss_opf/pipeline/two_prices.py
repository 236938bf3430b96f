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
    objective, found = model.problem.objective, list[Solution]()
    if not objective.source.below:
        return start, {}
    convex, exporting = objective.source.below < 0, start.point.source_kva.real < 0
    for exports in (exporting, not exporting):
        price = objective.guiding_prices[int(exports)]
        alone = with_objective(model.at(start.positions), objective.at_price(price))
        alone = alone if other_settings else alone.pinned()
        found.append(start := revalued(model, best_solution(alone, like=start)))
        if not start.point.feasible or (convex and (start.point.source_kva.real < 0) == exports):
            return min(reversed(found), key=_rank), {}
    if not convex:
        return min(found, key=_rank), {}
    # The answer at the price of imports wastes nothing, where many setpoints would cost the same.
    start = found[int(exporting)]

    def at_the_kink(models: list[Model], last: Schedule | None) -> Schedule:
        first = replace(start, point=models[0].evaluate(start.point.kva, start.point))
        return solve_horizon(models, [first], [])

    schedule = solve_around_jumps([model.at(start.positions)], at_the_kink)
    return min(*schedule.solutions, *found, key=_rank), {EXPORTS: schedule.prices[EXPORTS][0]}


def _rank(solution: Solution) -> tuple[bool, float]:
    return not solution.point.feasible, solution.point.objective

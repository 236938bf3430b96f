"""One step whose exports have a price of their own, so that its cost has a kink at no import.

The local solver would stall at the kink, miss a better point beyond it, or stay wherever exports
are free. So it is given one price at a time.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from numpy import ndarray

from dss_opf.pipeline.optimise import best_solution, optimise
from dss_opf.pipeline.plan import Plan
from dss_opf.problem.objectives import EXPORTS
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous.repricing import at_import_price, revalued, with_objective
from dss_opf.solvers.horizon.batteries import solve_horizon
from dss_opf.solvers.jumps import solve_around_jumps
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Schedule, Solution


def optimise_at_two_prices(model: Model, study: Study, *search: Any) -> Plan:
    """`optimise`, whose arguments it takes, for an objective with or without that kink."""
    if not model.problem.objective.source.below:
        return optimise(model, study, *search)
    relaxed = study.method in ("bfm", "bim")
    plan = optimise(model if relaxed else at_import_price(model), study, *search)
    if relaxed and not study.polish:
        return plan
    found, prices = solve_two_prices(model, plan.solved[1], other_settings=not relaxed)
    return replace(plan.on(model, found), prices=prices)


def solve_two_prices(
    model: Model, start: Solution, other_settings: bool = False
) -> tuple[Solution, dict[str, ndarray]]:
    """A local optimum from one at the price of imports, with its prices if it is at the kink.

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

    bought = solve(buy, start, search=False)
    if not bought.point.feasible or (convex and not _exports(bought)):
        return bought, {}
    sold = solve(sell, bought, search=False)
    # If only the source is priced, and both ways alike, the same positions are best.
    alike = buy * sell > 0 and not (objective.units.slope.any() or objective.steepest)
    alike = alike and not objective.source.slope[0, 1]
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

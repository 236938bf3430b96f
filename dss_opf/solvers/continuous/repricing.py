"""The same step under another objective."""

from __future__ import annotations

from dataclasses import replace

from dss_opf.problem.objectives import Objective
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution


def with_objective(model: Model, objective: Objective) -> Model:
    """The model with another objective."""
    if objective is model.problem.objective:
        return model
    return model.posing(replace(model.problem, objective=objective))


def at_import_price(model: Model) -> Model:
    """The model with no kink at the source, for a solver that cannot take one."""
    objective = model.problem.objective
    if not objective.source.below:
        return model
    return with_objective(model, objective.at_price(objective.guiding_prices[0]))


def revalued(model: Model, solution: Solution) -> Solution:
    """A solution, with the value that a model's objective gives it."""
    point = solution.point
    value = model.problem.objective.value(point.losses_kw, point.source_kva, point.kva)
    return replace(solution, point=replace(point, objective=value))

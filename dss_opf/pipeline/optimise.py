"""The setpoints of one step, by the study's method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from numpy import ndarray

from dss_opf.notes import Caveat
from dss_opf.pipeline.plan import Plan
from dss_opf.pipeline.relaxed import solve_relaxed
from dss_opf.problem.operating_ranges import undeliverable
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.integer.search import search
from dss_opf.solvers.jumps import solve_around_jumps
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Schedule, Solution
from dss_opf.solvers.shortfall import affordable

Search = Callable[[Model, ndarray | None, Solution | None], Solution]


def optimise(
    model: Model,
    study: Study,
    start: ndarray | None = None,
    like: Solution | None = None,
    clearance_pu: float = 0.0,
    first_search: Search = search,
) -> Plan:
    """The best plan found. The other arguments are those of `best_solution`."""
    if study.method in ("bfm", "bim"):
        return _by_relaxation(model, study)
    if study.solver == "mosek":
        from dss_opf.solvers.relaxation.conic import choose_solver

        choose_solver(study.solver)
    return Plan.of(model, best_solution(model, start, like, clearance_pu, first_search))


def best_solution(
    model: Model,
    start: ndarray | None = None,
    like: Solution | None = None,
    clearance_pu: float = 0.0,
    first_search: Search = search,
) -> Solution:
    """Positions and setpoints by the local solver, from the setpoints `start` or a solution `like`.

    Devices are kept `clearance_pu` from any jump in their curves.
    """

    def solve(models: list[Model], last: Schedule | None) -> Schedule:
        if last is None:
            return Schedule([first_search(models[0], start, like)])
        (earlier,) = last.solutions
        return Schedule([search(models[0].at(earlier.positions), like=earlier)])

    if model.problem.setting_count == 1 and not model.scale_kva.any():
        return solve_local(model, start, like)
    return solve_around_jumps([model], solve, clearance_pu).solutions[0]


def within_reason(plan: Plan, held: Model) -> Plan:
    """A plan that misses the limits, without any great cost that barely brings it nearer.

    Only what is free in the model `held` may change.
    """
    model, solution = plan.solved
    if plan.optimum or (cheaper := affordable(held, solution)) is solution:
        return plan
    saved = solution.point.objective - cheaper.point.objective
    note = (
        "Other setpoints come a little nearer to the limits, but still miss them, and add "
        f"{saved:,.4g} {model.problem.objective.unit} to the objective. They were passed over."
    )
    return replace(plan.on(model, cheaper), optimum=solution, notes=(*plan.notes, note))


def _by_relaxation(model: Model, study: Study) -> Plan:
    notes: tuple[str, ...] = ()
    if model.problem.setting_count > 1:
        model = model.at(best_solution(model).positions)
        notes += (
            "The relaxation has no whole numbers: the local search chose taps and capacitors.",
        )
    found = solve_relaxed(model, study, study.method)
    notes += found.notes
    if found.own is None:
        notes += ("The local solver was used instead.",)
        return Plan.of(model, best_solution(model.pinned()), notes=notes)
    if found.polished:
        return Plan.of(model, found.polished, relaxation=found.relaxation, notes=notes)
    optimum = solve_local(model, like=found.own)
    if undeliverable(model.problem.units, found.own.point.kva).any():
        note = Caveat(
            "The relaxation knows no inverter's cut-out or var rules, and its own point breaks "
            "one, so the local solver went on from there in spite of --no-polish."
        )
        return Plan.of(model, optimum, relaxation=found.relaxation, notes=(*notes, note))
    return Plan.of(model, found.own, optimum=optimum, relaxation=found.relaxation, notes=notes)

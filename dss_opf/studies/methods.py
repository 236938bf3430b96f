"""What each `--method` does, up to the point at which OpenDSS takes over."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dss_opf.errors import InputError
from dss_opf.notes import Caveat
from dss_opf.problem.operating_ranges import undeliverable
from dss_opf.problem.problem_notes import narrowing
from dss_opf.problem.study import Study
from dss_opf.solvers.bound import prove, prove_infeasible, relative_gap
from dss_opf.solvers.bound.settings import count_settings, few_settings, try_other_settings
from dss_opf.solvers.discrete import search
from dss_opf.solvers.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.studies.relaxed import solve_relaxed

if TYPE_CHECKING:
    from dss_opf.solvers.relaxation import Relaxation

# `auto` turns to the relaxation only on a feeder with no more kept nodes than this.
MODEST_NODES = 400


@dataclass(frozen=True, eq=False)
class Answer:
    """A solution, and what is proved. An infinite bound says that the limits cannot be met."""

    solution: Solution
    relaxation: Relaxation | None = None
    notes: tuple[str, ...] = ()
    guide: Solution | None = None  # a nearby optimum, whose multipliers serve the proof
    bound: float | None = None
    bound_at_positions: float | None = None
    reason: str = ""  # why a bound is missing


def optimise(model: Model, study: Study) -> Answer:
    """The setpoints, by the study's method."""
    if study.method in ("auto", "local"):
        if study.solver == "mosek":
            from dss_opf.solvers.relaxation.conic import choose_solver

            choose_solver(study.solver)
        return Answer(search(model))

    notes: tuple[str, ...] = ()
    if count_settings(model) > 1:
        model = model.at(search(model).positions)
        notes += (
            "The relaxation has no whole numbers: the local search chose taps and capacitors.",
        )
    found = solve_relaxed(model, study, study.method)
    notes += found.notes
    if found.own is None:
        return Answer(solve_local(model), notes=(*notes, "The local solver was used instead."))
    if not found.polished and undeliverable(model.problem.units, found.own.point.kva).any():
        note = Caveat(
            "The relaxation knows no inverter's cut-out or var rules, and its own point breaks "
            "one, so the local solver went on from there in spite of --no-polish."
        )
        return Answer(solve_local(model, like=found.own), found.relaxation, (*notes, note))
    guide = None if found.polished else solve_local(model, like=found.own)
    return Answer(found.polished or found.own, found.relaxation, notes, guide)


def with_bounds(model: Model, study: Study, answer: Answer) -> Answer:
    """The answer with what can be proved of it; `auto` may find better setpoints on the way."""
    if study.method == "local":
        return replace(answer, reason="--method local seeks no proof; --method auto does")
    others: float | None = np.inf
    if count_settings(model) > 1:
        others = None
        if study.method == "auto" and few_settings(model):
            first = answer.solution
            best, others = try_other_settings(model, first, study.gap)
            if best is not first and others is not None:
                own = _bound_at(model, first, study)[0]
                others = None if own is None else min(own, others)
            answer = replace(answer, solution=best)

    model = model.at(answer.solution.positions)
    bound, reason = _bound_at(model, answer.guide or answer.solution, study)
    point = answer.solution.point
    loose = bound is None or relative_gap(model, point.objective, bound) > study.gap
    if loose and study.method == "auto" and len(model.grid.kept) <= MODEST_NODES:
        answer, bound = _second_opinion(model, study, answer, bound)
    whole = None if bound is None or others is None else min(bound, others)
    if whole is not None and (why := narrowing(model.problem, to_refute=whole == np.inf)):
        answer = replace(answer, notes=(*answer.notes, f"No proof covers every position: {why}."))
        whole = None
    return replace(answer, bound=whole, bound_at_positions=bound, reason=reason * (bound is None))


def _bound_at(model: Model, solution: Solution, study: Study) -> tuple[float | None, str]:
    if not solution.point.feasible:
        return (np.inf if prove_infeasible(model, solution) else None), ""
    found = prove(model, solution, study.gap)
    return found.value, found.reason


def _second_opinion(
    model: Model, study: Study, answer: Answer, bound: float | None
) -> tuple[Answer, float | None]:
    """Try the relaxation's point and its multipliers, where it takes the feeder."""
    if not model.scale_kva.any():
        return answer, bound
    try:
        found = solve_relaxed(model, Study(solver=study.solver), "bfm")
    except InputError:  # It does not take this feeder, which is no fault of the user's.
        return answer, bound
    if found.own is None or found.polished is None:
        return answer, bound
    bounds = [bound, _bound_at(model, found.polished, study)[0], prove(model, found.own).value]
    ours, theirs = answer.solution.point, found.polished.point
    better = theirs.objective < ours.objective - 1e-6 * abs(ours.objective) or not ours.feasible
    note = "The first proof fell short, so the branch flow relaxation was tried as well."
    solution = found.polished if theirs.feasible and better else answer.solution
    answer = replace(
        answer, solution=solution, relaxation=found.relaxation, notes=(*answer.notes, note)
    )
    if not solution.point.feasible:
        return answer, bounds[1]
    return answer, max(
        (value for value in bounds if value is not None and value < np.inf), default=None
    )

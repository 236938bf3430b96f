"""A relaxation that the user solves: posing it, and OpenDSS's verdict on what it gives."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from dss_opf.errors import InputError, NoPowerFlow
from dss_opf.network.feeder import Feeder
from dss_opf.notes import Caveat
from dss_opf.pipeline.optimise import best_solution
from dss_opf.pipeline.plan import Plan, Trial
from dss_opf.pipeline.prove import ProofEffort, proved
from dss_opf.pipeline.snapshot import Snapshot
from dss_opf.pipeline.stages import Stages
from dss_opf.problem.operating_ranges import undeliverable
from dss_opf.problem.study import Study
from dss_opf.solvers.continuous.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.solvers.relaxation import Relaxation
from dss_opf.solvers.relaxation.additions import at_power_flow, broken
from dss_opf.solvers.relaxation.layout import Layout
from dss_opf.solvers.relaxation.program import ConicProgram
from dss_opf.studies.inspection import no_power_flow
from dss_opf.studies.outcome import Outcome
from dss_opf.studies.solve import outcome_of
from dss_opf.verify.status import Proof

HELD = (
    "The relaxation has no whole numbers: the local search chose taps and capacitors, knowing "
    "nothing of what was added to the relaxation."
)
LOOSE_BOUND = (
    "The lower bound is that of the study without the added constraints. It holds with them too, "
    "but the gap includes what they cost."
)


@dataclass(frozen=True, eq=False)
class Posed:
    """A study's relaxation, and the exact model that it relaxes."""

    feeder: Feeder
    model: Model
    program: ConicProgram  # with nothing added
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Additions:
    """How the problem that was solved differs from the study's."""

    constraints: Sequence[Any]
    extra_cost: Any
    rewritten: bool  # it has another objective, or lacks some of the study's constraints


def pose(feeder: Feeder, study: Study, stages: Stages) -> Posed:
    """The relaxation, at the tap and capacitor positions that the local search finds best."""
    with closing(Snapshot(feeder, study, stages)) as snapshot, stages("optimise"):
        problem, notes = snapshot.problem, []
        try:
            model = Model.of(problem)
            if problem.setting_count > 1:
                model, notes = model.at(best_solution(model).positions), [HELD]
        except NoPowerFlow:
            raise no_power_flow(feeder) from None
        layout = Layout(problem.at(model.positions), study.method)
        program = ConicProgram(layout, rho_cap=study.rho_cap)
    if problem.objective.source.below > 0:
        notes.append(
            "A cost whose exports earn more than imports cost is not convex, so the relaxation "
            "took the price of imports for both."
        )
    return Posed(feeder, model, program, tuple(notes))


def judge_relaxation(
    posed: Posed, study: Study, relaxation: Relaxation, added: Additions, stages: Stages
) -> Outcome:
    """The result of a relaxation's own setpoints. The program's variables hold its solution."""
    with closing(Snapshot(posed.feeder, study, stages)) as snapshot:
        trial = snapshot.run(_plan(posed, study, relaxation, added, stages))
        if trial.reading.converged:
            trial = _with_additions(posed.program, trial, added)
        outcome = outcome_of(snapshot, trial)
    if added.constraints or added.rewritten:
        # The advice on limits that can be met knows nothing of these.
        outcome = replace(outcome, shortfall=None)
    if added.constraints and (outcome.gap or outcome.gap_at_positions or 0) > study.gap:
        outcome = replace(outcome, notes=(*outcome.notes, LOOSE_BOUND))
    if not relaxation.exact and outcome.status == "failed":
        outcome = replace(outcome, reason=f"The relaxation is not exact. {outcome.reason}")
    return outcome


def _plan(
    posed: Posed, study: Study, relaxation: Relaxation, added: Additions, stages: Stages
) -> Plan:
    """The local solver knows nothing that was added, so its optimum only starts the proof."""
    model, notes = posed.model, (*posed.notes, *relaxation.notes)
    with stages("optimise"):
        try:
            own = Solution(
                model.evaluate(relaxation.kva), model.positions, relaxation.multipliers, 0
            )
            optimum = solve_local(model, like=own)
        except NoPowerFlow:
            raise InputError(
                "The feeder has no power flow at the relaxation's setpoints, whose largest "
                f"eigenvalue ratio is {relaxation.rank_ratio:.1e}. Ease the constraints, or try "
                "another penalty."
            ) from None
    if undeliverable(model.problem.units, relaxation.kva).any():
        notes += ("The relaxation knows no inverter's cut-out or var rules, and breaks one.",)
    plan = Plan.of(model, own, optimum=optimum, relaxation=relaxation, notes=notes)
    if added.rewritten or added.extra_cost is not None:
        return replace(plan, proof=Proof(reason="no proof covers a cost or a problem of your own"))
    with stages("bound"):
        return proved(plan, study, ProofEffort(other_settings=False))


def _with_additions(program: ConicProgram, trial: Trial, added: Additions) -> Trial:
    """The trial, with what was added to the relaxation judged at OpenDSS's voltages."""
    plan, verdict, notes = trial.plan, trial.validation, []
    with at_power_flow(program, trial.reading.v_pu, plan.kva):
        found = broken(program, added.constraints)
        extra = None if added.extra_cost is None else float(added.extra_cost.value)
    if added.rewritten:
        notes = [Caveat("The objective shown is the study's. Your problem minimised its own.")]
    elif extra is not None:
        notes = [
            Caveat(
                f"The objective shown leaves out the extra cost, which is {extra:,.6g} here. "
                f"Together they are {verdict.objective + extra:,.6g}."
            )
        ]
    verdict = replace(
        verdict, passed=verdict.passed and not found, violations=(*found, *verdict.violations)
    )
    return replace(trial, plan=replace(plan, notes=(*plan.notes, *notes)), validation=verdict)

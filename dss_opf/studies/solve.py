"""One optimal power flow, from the problem to OpenDSS's verdict."""

from __future__ import annotations

import math
from contextlib import closing

from dss_opf.network.feeder import Feeder
from dss_opf.pipeline.plan import Plan, Trial
from dss_opf.pipeline.snapshot import Snapshot, judge_before
from dss_opf.pipeline.stages import Stages
from dss_opf.problem.problem import with_terms_read
from dss_opf.problem.problem_notes import problem_notes
from dss_opf.problem.study import Study
from dss_opf.studies.inputs import feeder_notes
from dss_opf.studies.inspection import no_power_flow
from dss_opf.studies.outcome import Outcome
from dss_opf.studies.shortfall import explain
from dss_opf.verify.caveats import state_notes, tolerated_notes
from dss_opf.verify.status import standing


def solve_study(feeder: Feeder, study: Study, stages: Stages) -> Outcome:
    """Optimise, bound and validate."""
    study = with_terms_read(feeder.network, study, hours=[feeder.script.hour])
    with closing(Snapshot(feeder, study, stages)) as snapshot:
        return outcome_of(snapshot, snapshot.solve())


def outcome_of(snapshot: Snapshot, trial: Trial) -> Outcome:
    """A trial's standing, and what more there is to say of it. The snapshot is still open."""
    feeder, study, stages = snapshot.feeder, snapshot.study, snapshot.stages
    problem, before = snapshot.problem, snapshot.before
    plan, validation = trial.plan, trial.validation
    if plan.solution is None:
        raise no_power_flow(feeder)
    met = validation.passed or (plan.optimum or plan.solution).point.feasible
    shortfall = None if met else explain(snapshot, trial)

    failure = "OpenDSS did not confirm the setpoints." if met else _unmet(plan, not trial.faults)
    figures = standing(
        validation.objective,
        plan.proof,
        failure * (not validation.passed),
        agreed=not trial.faults,
        has_positions=bool(problem.integers),
        goal=study.gap,
        negligible=problem.negligible,
    )
    notes = [*feeder_notes(feeder, study), *problem_notes(problem, study), *plan.notes]
    notes += tolerated_notes(study, problem.limits.tolerated(snapshot.asked.limits))
    if trial.reading.converged:
        notes += state_notes(plan.problem, study, plan.setpoints, trial.reading.v_pu, before.v_pu)
    return Outcome(
        **vars(figures),
        validation=validation,
        before=judge_before(snapshot.asked, before),
        shortfall=shortfall,
        relaxation=plan.relaxation,
        notes=tuple(notes),
        seconds=dict(stages.seconds),
        feeder=feeder,
        _study=study,
        _trial=trial,
        _before=before,
    )


def _unmet(plan: Plan, agreed: bool) -> str:
    """What is known of limits that the solver could not meet."""
    proof = plan.proof
    if proof.bound == math.inf and agreed:
        return "It is proved that no setpoints can meet the limits."
    if proof.bound_at_positions == math.inf and math.isnan(proof.bound):
        return (
            "No setpoints meet the limits at the best tap and capacitor positions found; "
            "other positions are not ruled out."
        )
    why = f": {proof.reason}" if proof.reason else ""
    return f"No setpoints that meet the limits were found, but none are ruled out{why}."

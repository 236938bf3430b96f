"""One optimal power flow, from the problem to OpenDSS's verdict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dss_opf.network.feeder import Feeder
from dss_opf.network.powerflow import NoPowerFlow
from dss_opf.opendss.replay import open_replay
from dss_opf.problem.problem import Problem, build_problem
from dss_opf.problem.problem_notes import problem_notes
from dss_opf.problem.study import Study
from dss_opf.solvers.bound import relative_gap
from dss_opf.solvers.local import solve_local
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.studies.inputs import feeder_notes
from dss_opf.studies.inspection import no_power_flow
from dss_opf.studies.live import solve_live
from dss_opf.studies.methods import Answer, optimise, with_bounds
from dss_opf.studies.outcome import Outcome, Status, Trial
from dss_opf.studies.shortfall import OPTIONS, explain
from dss_opf.studies.stages import Stages
from dss_opf.studies.trial import as_it_stands, confirm
from dss_opf.verify.caveats import state_notes
from dss_opf.verify.verdict import Validation

# If OpenDSS finds a limit just broken, as it can where a load's curve jumps, the limits are
# drawn in by each of these in turn.
CAUTIONS = (1e-5, 1e-4, 1e-3, 3e-3)
# A bound further above OpenDSS's objective than this gap shows that the two models differ.
CONTRADICTION = 1e-4
# A bound with a wider gap than this says nothing, and is not reported.
USELESS_GAP = 1.0
_WORSE = (
    "The feeder as it stands meets the limits at a lower objective. The study's controls cannot "
    "reproduce that state: a device with a setpoint draws constant power, within its ranges, and "
    "a tap stands on a whole position."
)


def solve_study(feeder: Feeder, study: Study, stages: Stages) -> Outcome:
    """Optimise, bound and validate."""
    problem, live = build_problem(feeder.network, study), study.local_controls == "live"
    # OpenDSS loads the validator's circuit while we optimise.
    with open_replay(feeder) as replay:
        try:
            if live:
                with stages("optimise"):
                    answer, trial = _solve_live(feeder, study)
            else:
                with stages("optimise"):
                    model = Model.of(problem)
                    answer = optimise(model, study)
                with stages("bound"):
                    answer = with_bounds(model, study, answer)
        except NoPowerFlow:
            raise no_power_flow(feeder) from None

        with stages("validate"):
            start, before = as_it_stands(replay, problem)
            if not live:
                replay.freeze()
                trial = confirm(replay, model, answer.solution)
                if answer.solution.point.feasible and not answer.guide:
                    trial = _with_caution(feeder, trial)
            shortfall = None
            if not (trial.validation.passed or trial.solution.point.feasible or answer.guide):
                shortfall = explain(trial, study, None if live else replay)

    validation = trial.validation
    bound, gap = _against(trial, answer.bound)
    at_positions = _against(trial, answer.bound_at_positions) if problem.dials else (None, None)
    status = _status(validation, answer, gap, study)
    notes = (*feeder_notes(feeder, study), *problem_notes(problem, study), *answer.notes)
    if trial.reading.converged:
        notes += (
            *state_notes(
                trial.model.problem, study, trial.setpoints, trial.reading.v_pu, start.v_pu
            ),
        )
    if before.passed and validation.objective - before.objective > study.gap * abs(
        before.objective
    ):
        notes += (_WORSE,)
    return Outcome(
        status,
        validation.objective,
        bound,
        gap,
        *at_positions,
        _reason(status, answer, gap, at_positions[1], study),
        validation,
        before,
        shortfall,
        answer.relaxation,
        notes,
        dict(stages.seconds),
        feeder,
        study,
        trial,
        start,
    )


def _solve_live(feeder: Feeder, study: Study) -> tuple[Answer, Trial]:
    answers = []

    def one_round(problem: Problem) -> tuple[Model, Solution]:
        model = Model.of(problem)
        answers.append(optimise(model, study))
        return model, answers[-1].solution

    trial = solve_live(feeder, study, one_round)
    reason = "no proof covers how the feeder's own controls react; --local-controls frozen has one"
    return replace(answers[-1], reason=reason), trial


def _with_caution(feeder: Feeder, first: Trial) -> Trial:
    """Setpoints that our model holds within the limits, but OpenDSS does not, tried again."""
    trial = first
    for caution in CAUTIONS:
        kinds = {violation.kind for violation in trial.validation.violations}
        if not kinds or kinds - {*OPTIONS, "prediction", "convergence"}:
            break
        cautious = solve_local(first.model.loosened(-caution), like=trial.solution)
        # Afresh, since OpenDSS's side of a jump depends on the state that it comes from.
        with open_replay(feeder) as replay:
            replay.freeze()
            trial = confirm(replay, first.model, cautious)
    return trial if trial.validation.passed else first


def _against(trial: Trial, bound: float | None) -> tuple[float | None, float | None]:
    """A bound and its gap, beside the objective that OpenDSS found."""
    objective = trial.validation.objective
    if bound is None or not np.isfinite(bound):
        return None, None
    if not trial.validation.passed:
        return bound, None
    if relative_gap(trial.model, bound, objective) > CONTRADICTION:
        return None, None
    gap = relative_gap(trial.model, objective, bound)
    return (min(bound, objective), gap) if gap <= USELESS_GAP else (None, None)


def _status(validation: Validation, answer: Answer, gap: float | None, study: Study) -> Status:
    if validation.passed:
        return Status.OPTIMAL if gap is not None and gap <= study.gap else Status.FEASIBLE
    # The proof is about our model, so OpenDSS must have agreed with that model.
    agreed = all(violation.kind in OPTIONS for violation in validation.violations)
    return Status.INFEASIBLE if answer.bound == np.inf and agreed else Status.FAILED


def _reason(
    status: Status, answer: Answer, gap: float | None, gap_at_positions: float | None, study: Study
) -> str:
    if status is Status.OPTIMAL:
        return ""
    if status is Status.INFEASIBLE:
        return "It is proved that no setpoints can meet the limits."
    if status is Status.FAILED:
        if answer.guide or answer.solution.point.feasible:
            return "OpenDSS did not confirm the setpoints."
        if answer.bound_at_positions == np.inf and answer.bound is None:
            return (
                "No setpoints meet the limits at the best tap and capacitor positions found; "
                "other positions are not ruled out."
            )
        why = f": {answer.reason}" if answer.reason else ""
        return f"No setpoints that meet the limits were found, but none are ruled out{why}."
    if gap is not None:
        return f"The proved gap is above the {study.gap:.4%} asked for."
    if gap_at_positions is not None:
        return "The bound holds only at the chosen tap and capacitor positions."
    return f"There is no lower bound: {answer.reason or 'none was found near the objective'}."

"""One instant with the feeder's own controls live: optimise and replay until the two agree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dss_opf.errors import listing
from dss_opf.network.feeder import Feeder
from dss_opf.network.powerflow import NoPowerFlow
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss import live
from dss_opf.opendss.process import call
from dss_opf.opendss.reaction import Reaction, react_to_script, react_to_table
from dss_opf.opendss.replay import open_replay
from dss_opf.opendss.script import Script
from dss_opf.problem.problem import Problem, build_problem
from dss_opf.problem.study import Study
from dss_opf.solvers.model import Model
from dss_opf.solvers.point import Solution
from dss_opf.studies.outcome import Trial
from dss_opf.verify.judge import judge, limit_values
from dss_opf.verify.screening import fault
from dss_opf.verify.verdict import Violation

Optimise = Callable[[Problem], tuple[Model, Solution]]
MAX_ROUNDS = 12
# From this round on, the limits are drawn in by what the controls' reaction broke them by,
FIRST_CAUTIOUS_ROUND = 2
# but by no more than this, in the limits' own units.
MAX_MARGIN = 0.02


def react(
    feeder: Feeder, setpoints: Setpoints, script: Script | None = None
) -> tuple[Reaction, tuple[Violation, ...]]:
    """What the feeder's own controls make of setpoints, or of a script that asks for them."""
    ended: dict[str, int] = {}
    with open_replay(feeder) as replay:
        if script:
            found, ended = call(replay, react_to_script, script, setpoints)
        else:
            found = call(replay, react_to_table, setpoints)
    faults = [hunting(found.hunting, "never settle with these setpoints")] if found.hunting else []
    controls = {name: control for control, names in found.controls.items() for name in names}
    for name, now in ended.items():
        if name in controls and now != (position := setpoints.positions[name]):
            message = f"is moved from position {position} to {now} by {controls[name]}."
            faults.append(fault("delivery", name, message, now, position))
    return found, tuple(faults)


def hunting(controls: list[str], how: str) -> Violation:
    """The violation that names controls which do not come to rest."""
    message = (
        f"The feeder's own controls {how}: {listing(controls)}. Widen their bands, add what they "
        "move to --control, or use --local-controls frozen."
    )
    return Violation("hunting", controls[0], "", None, None, message)


def solve_live(feeder: Feeder, study: Study, optimise: Optimise) -> Trial:
    """The best setpoints found that hold once the feeder's own controls have reacted to them.

    Each round optimises with the controls where the last round left them, and then replays from
    the circuit as it stands: a regulator's tap depends on where it started.
    """
    assumed, margin, trials = feeder.network, 0.0, []
    restless: list[str] = []
    for number in range(MAX_ROUNDS):
        problem = build_problem(assumed, study)
        model, solution = optimise(replace(problem, limits=problem.limits.widened(-margin)))
        setpoints = problem.setpoints(solution.point.kva, solution.positions)
        reaction, faults = react(feeder, setpoints)
        controls = reaction.controls
        trial = _judged(study, model, solution, reaction, faults)
        moved = live.differences(assumed, reaction.network)
        trials.append(trial)
        if faults or not reaction.reading.converged:
            return _best(trials) or trial
        if not moved:
            if solution.point.feasible or not margin:
                return _best(trials) or trial
            margin /= 4  # More caution than the controls can afford.
            continue
        restless = [name for name, names in controls.items() if set(names) & set(moved)] or moved
        if number >= FIRST_CAUTIOUS_ROUND and solution.point.feasible:
            if trial.validation.passed and (margin or _stalled(trials)):
                break
            broken = problem.limits.excess(limit_values(problem, reaction.reading))
            margin = min(margin + broken.max(initial=0), MAX_MARGIN)
        assumed = reaction.network
    return _best(trials) or _with_hunting(min(trials, key=_violation), restless)


def _judged(
    study: Study,
    model: Model,
    solution: Solution,
    reaction: Reaction,
    faults: tuple[Violation, ...],
) -> Trial:
    """The verdict, with our own power flow at the state that the controls reached."""
    problem, setpoints = build_problem(reaction.network, study), reaction.setpoints
    try:
        reached = Model.of(problem).at(solution.positions)
        solution = replace(
            solution,
            point=reached.reconciled(reached.evaluate(solution.point.kva), reaction.reading.v_pu),
        )
        model, predicted = reached, solution.point.flow.node_v_pu
    except (NoPowerFlow, RuntimeError):  # A switch that opened has cut something off.
        model = model.at(solution.positions)
        predicted = solution.point.flow.node_v_pu
    # Controls that are still moving have no state to predict.
    predicted_v_pu = None if faults else predicted
    validation = judge(problem, setpoints, reaction.reading, predicted_v_pu, faults)
    return Trial(model, solution, setpoints, reaction.reading, validation, reaction.script_lines)


def _best(trials: list[Trial]) -> Trial | None:
    passed = [trial for trial in reversed(trials) if trial.validation.passed]
    return min(passed, key=lambda trial: trial.validation.objective, default=None)


def _stalled(trials: list[Trial]) -> bool:
    """Whether the last round's objective is one that an earlier round had."""
    *earlier, last = (trial.validation.objective for trial in trials)
    return bool(np.isclose(earlier, last, rtol=1e-6, atol=0).any())


def _violation(trial: Trial) -> float:
    return float(trial.solution.point.excess.max(initial=0))


def _with_hunting(trial: Trial, controls: list[str]) -> Trial:
    found = hunting(controls, "move whenever the setpoints do, and then a limit is broken")
    violations = (found, *trial.validation.violations)
    return replace(trial, validation=replace(trial.validation, passed=False, violations=violations))

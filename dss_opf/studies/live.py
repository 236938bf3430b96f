"""One instant with the feeder's own controls live: optimise and replay until the two agree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dss_opf.errors import listing
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.powerflow import NoPowerFlow
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss import live
from dss_opf.opendss.replay import Meter, Reading, Replay, open_replay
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


@dataclass(frozen=True, eq=False)
class Reaction:
    """What a feeder's own controls made of some setpoints."""

    setpoints: Setpoints
    network: Network  # with the state that they reached
    reading: Reading
    faults: tuple[Violation, ...]
    script_lines: list[str]


def react(replay: Replay, setpoints: Setpoints) -> Reaction:
    """Apply setpoints to a circuit as it stands, with its controls live on all other elements."""
    replay.send(live.release_commands(replay.circuit.dss, setpoints.element))
    replay.apply(setpoints)
    converged, solves, faults = _settle(replay)
    network = _state(replay, setpoints, converged and not faults)
    lines = [*replay.script_lines, *solves]
    return Reaction(setpoints, network, replay.read(converged), faults, lines)


def react_to_script(replay: Replay, script: Script, asked: Setpoints) -> Reaction:
    """Run a script that asks for `asked`. Parting them from the controls is its own affair."""
    dss = replay.circuit.dss
    replay.circuit.run_script(script)
    converged, _, faults = _settle(replay)
    controls = {name: control for control, names in live.governed_by(dss).items() for name in names}
    # Editing a StorageController resets its batteries, which is no setpoint for them.
    reset = {name for name in controls if name.startswith("storage.")} - script.facts.edited.keys()
    asked = asked.take(np.array([name not in reset for name in asked.element], bool))
    powers = asked.powers
    meter = Meter(dss, replay.network, live.present_names(dss, powers.element, powers.leg))
    adjustable = live.reached(dss, replay.network, ()).adjustable
    for name, position in asked.positions.items():
        if name in controls and (now := adjustable[name].position) != position:
            message = f"is moved from position {position} to {now} by {controls[name]}."
            faults += (fault("delivery", name, message, now, position),)
    return Reaction(asked, _state(replay, asked, converged), meter.read(converged), faults, [])


def _settle(replay: Replay) -> tuple[bool, list[str], tuple[Violation, ...]]:
    try:
        return *live.settle(replay.circuit), ()
    except live.Hunting as error:
        return True, [], (hunting(error.controls, "never settle with these setpoints"),)


def _state(replay: Replay, setpoints: Setpoints, solved: bool) -> Network:
    network = replay.network
    return live.reached(replay.circuit.dss, network, setpoints.element) if solved else network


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
        with open_replay(feeder) as replay:
            controls = live.governed_by(replay.circuit.dss)
            reaction = react(replay, setpoints)
        trial = _judged(study, model, solution, reaction)
        moved = live.differences(assumed, reaction.network)
        trials.append(trial)
        if reaction.faults or not reaction.reading.converged:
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


def _judged(study: Study, model: Model, solution: Solution, reaction: Reaction) -> Trial:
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
    predicted_v_pu = None if reaction.faults else predicted
    validation = judge(problem, setpoints, reaction.reading, predicted_v_pu, reaction.faults)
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

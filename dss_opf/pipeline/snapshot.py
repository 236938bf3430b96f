"""The pipeline on one instant: the circuits that it runs in, and the order of its stages."""

from __future__ import annotations

import logging
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.process import call
from dss_opf.opendss.run.reaction import Reaction, react_to_script, react_to_table
from dss_opf.opendss.run.replay import Reading, Replay, open_replay
from dss_opf.opendss.script.prepared import Script
from dss_opf.pipeline import unchanged
from dss_opf.pipeline.confirm import confirm, hunting, judged
from dss_opf.pipeline.plan import Plan, State, Trial
from dss_opf.pipeline.planner import Planner
from dss_opf.pipeline.stages import Stages
from dss_opf.problem.problem import Problem, build_problem
from dss_opf.problem.study import Study
from dss_opf.problem.violation import Violation, fault
from dss_opf.verify.judge import as_they_stand, judge_state
from dss_opf.verify.screening import beyond_reach
from dss_opf.verify.verdict import Validation

log = logging.getLogger(__name__)


class Snapshot:
    """One instant of a feeder under a study. Close it when done."""

    def __init__(self, feeder: Feeder, study: Study, stages: Stages) -> None:
        self.feeder, self.study, self.stages = feeder, study, stages
        self.asked = build_problem(feeder.network, study)
        self._circuit = ExitStack()
        # OpenDSS loads the validator's circuit while we optimise.
        self._unused: Replay | None = self._circuit.enter_context(open_replay(feeder))
        self._before: tuple[Reading, list[str]] | None = None
        self.problem = self.asked
        if study.tolerate is not None:
            self.problem = self._posed(feeder.network)
        self.planner = Planner(self.problem, study, stages)

    def close(self) -> None:
        """Give the circuit back."""
        self._circuit.close()

    def _posed(self, network: Network) -> Problem:
        own = network is self.feeder.network
        problem = self.asked if own else build_problem(network, self.study)
        return problem.tolerating(self.before, self.study.tolerate)

    def _untouched(self) -> tuple[Reading, list[str]]:
        if self._before is None:
            assert self._unused is not None
            reading = self._unused.as_it_stands(list(self.asked.units.element))
            self._before = reading, self._unused.script_lines
        return self._before

    @property
    def before(self) -> Reading:
        """The circuit as it stands."""
        return self._untouched()[0]

    def solve(self) -> Trial:
        """The best plan that OpenDSS confirms, or else the nearest to one."""
        (plan,) = self.planner.plans(0, [self.problem], 1, State.first(self.problem))
        trial = confirm(self.planner, plan, self.run)
        before, after = judge_before(self.problem, self.before), trial.validation
        if before.passed and unchanged.does_better(
            before.objective, after.objective, after.passed, self.problem.negligible
        ):
            standing = self._as_it_stands(trial.plan)
            if standing.validation.passed:
                log.info("The feeder as it stands is the best candidate.")
                return standing
            if after.passed:
                note = unchanged.RULED_OUT.format(standing.validation.violations[0])
                return replace(trial, plan=replace(trial.plan, notes=(*trial.plan.notes, note)))
        return trial

    def _as_it_stands(self, beaten: Plan) -> Trial:
        proof = beaten.proof._replace(bound_at_positions=np.nan)
        held = self.problem.without_controls(as_they_stand(self.problem, self.before.delivered_kva))
        plan = Plan(held, np.zeros(0, complex), {}, None, proof=proof)
        plan = self.planner.evaluated(replace(plan, notes=(unchanged.NOTE,)))
        reading, lines = self._untouched()
        reading = replace(reading, delivered_kva=plan.kva)
        return judged(plan, reading, lines, beyond_reach(self.problem, plan.setpoints))

    def run(self, plan: Plan) -> Trial:
        """Run a plan in a fresh circuit: OpenDSS's side of a jump depends on where it starts."""
        with self.stages("validate"):
            self._untouched()
            replay, self._unused = self._unused, None
            if replay is None:
                self._circuit.close()
                replay = self._circuit.enter_context(open_replay(self.feeder))
            if self.study.local_controls == "live":
                reaction, faults = react(replay, plan.setpoints)
                plan = self._as_reached(plan, reaction.network)
                trial = judged(plan, reaction.reading, reaction.script_lines, faults)
                return replace(trial, controls=reaction.controls)
            replay.freeze()
            reading = replay.run(plan.setpoints)
            return judged(plan, reading, replay.script_lines)

    def _as_reached(self, plan: Plan, network: Network) -> Plan:
        reached = self.planner.evaluated(replace(plan, problem=self._posed(network)))
        # A switch that opened may have cut something off. The prediction then fails, and says so.
        return plan if reached.v_pu is None else reached


def judge_before(problem: Problem, reading: Reading) -> Validation:
    """The circuit before any setpoint, judged by the same limits and objective."""
    return judge_state(problem, reading, as_they_stand(problem, reading.delivered_kva))


def react(
    replay: Replay, setpoints: Setpoints, script: Script | None = None
) -> tuple[Reaction, tuple[Violation, ...]]:
    """What a fresh circuit's own controls make of setpoints, or of a script that asks for them."""
    ended: dict[str, int] = {}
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

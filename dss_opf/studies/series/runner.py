"""Run steps: forecast, plan, have OpenDSS play them, and judge each."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.forecast import Forecast, Instant, instants, open_forecast
from dss_opf.opendss.playback import Playback, open_playback
from dss_opf.opendss.profiles import Profile
from dss_opf.problem.problem import Problem
from dss_opf.studies.series import closed_loop
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.parts import Part, Played, make_part
from dss_opf.studies.series.planner import Plan, Planner, State
from dss_opf.studies.stages import Stages
from dss_opf.verify.energy import end_faults, energy_faults
from dss_opf.verify.judge import judge
from dss_opf.verify.screening import fault
from dss_opf.verify.verdict import Violation

# Finished steps are handed over for keeping at least this often, where a block can be split.
PART_SECONDS = 1.0
# A step that diverges is full of overflows, and is reported as a failed step.
_quietly = np.errstate(all="ignore")


def first_state(job: Job) -> State:
    """The state before the first step."""
    positions = job.problem.positions(dial.position for dial in job.problem.dials)
    return State(None, positions, job.batteries.start_kwh, dict.fromkeys(positions, 0))


class Runner:
    """The circuits and models of one job, kept from block to block. Close it when done."""

    def __init__(self, job: Job) -> None:
        self.job, self.stages = job, Stages(None)
        self.planner = Planner(job, self.stages)
        self._circuits, self._forecast_circuit = ExitStack(), ExitStack()
        self._revisions: list[tuple[int, Mapping[str, Profile]]] = []
        self._open()

    def _open(self) -> None:
        job, problem = self.job, self.job.problem
        self.close()
        self._instants: dict[int, Instant] = {}
        self._forecast = self._forecasting()
        self.playback = self._playback()
        self._scout: Playback | None = None
        if job.programme.live and (len(problem.units) or problem.dials):
            self._scout = self._playback()
        self._template = problem.setpoints(problem.start_kva, first_state(job).positions)
        for playback in filter(None, (self.playback, self._scout)):
            playback.prepare(self._template, self._by_name(job.batteries.start_kwh))
        self._preamble = self.playback.script_lines

    def _playback(self) -> Playback:
        return self._circuits.enter_context(open_playback(self.job.feeder, self.job.programme))

    def _forecasting(self) -> Forecast:
        self._forecast_circuit.close()
        opening = open_forecast(self.job.feeder, self.job.programme, self.job.tracked)
        return self._forecast_circuit.enter_context(opening)

    def _by_name(self, stored_kwh: np.ndarray) -> dict[str, float]:
        return dict(zip(self.job.batteries.name, stored_kwh.tolist(), strict=True))

    def close(self) -> None:
        """Give the circuits back."""
        self._circuits.close()
        self._forecast_circuit.close()

    def revise(self, job: Job, step: int, profiles: Mapping[str, Profile]) -> None:
        """Take another job's prices, and follow further profiles from the next step on."""
        self.job = self.planner.job = job
        if not profiles:
            return
        self._revisions.append((step, profiles))
        for playback in filter(None, (self.playback, self._scout)):
            playback.follow(profiles)
        # The forecast has run ahead on the old profiles, so it starts again.
        self._instants.clear()
        self._forecast = self._forecasting()
        for since, revision in self._revisions:
            self._forecast.follow(since, revision)

    def catch_up(self, history: Iterable[Setpoints]) -> None:
        """Play earlier steps' setpoints again, to bring live controls to the state they reached."""
        for setpoints in history:
            self.playback.run(setpoints)

    def instant(self, step: int) -> Instant:
        """A step's forecast. Ask for steps in order, and for none before the last one played."""
        self._look_ahead([step])
        return self._instants[step]

    def _look_ahead(self, steps: Iterable[int]) -> None:
        if wanted := [step for step in steps if step not in self._instants]:
            found = instants(self._forecast, self.job.feeder.network, wanted)
            self._instants.update(zip(wanted, found, strict=True))

    def plans(self, steps: range, state: State) -> Iterator[Plan]:
        """Plans for some steps, which look as far ahead as the study allows."""
        job = self.job
        end = min(max(steps.start + (job.study.horizon or 0), steps.stop), job.steps)
        with self.stages("forecast"):
            self._look_ahead(range(steps.start, end))
            problems = [self._problem(step) for step in range(steps.start, end)]
        if job.programme.live and not job.looks_ahead:
            # All the work is done step by step, once the controls' state is known.
            planner = self.planner
            return (planner.unsolved(planner.model(p, state.positions)) for p in problems)
        return self.planner.plan(steps.start, problems, len(steps), state)

    def _problem(self, step: int) -> Problem:
        return self.job.problem_at(step, self.instant(step).network)

    def settled(self, step: int, plan: Plan, state: State) -> Plan:
        """The plan, fitted to the feeder's own controls if they are live."""
        if self._scout is None:
            return plan
        if not self.job.looks_ahead:
            kva = plan.kva if state.kva is None else state.kva
            plan = replace(plan, kva=plan.problem.units.clip(kva), positions=state.positions)
        with self.stages("optimise"):
            return closed_loop.settled_plan(self.planner, step, plan, self.playback, self._scout)

    def run(self, steps: range, state: State, tick: Callable[[], None]) -> Iterator[Part]:
        """Run a block, or the rest of one, from a state. `tick` is called after each step."""
        job = self.job
        if not self.playback.can_seek(steps.start):
            self._open()
        if self.playback.played != steps.start or not job.sequential:
            self.playback.seek(steps.start)
            self.playback.prepare(self._template, self._by_name(state.stored_kwh))
        played: list[Played] = []
        since = time.monotonic()
        try:
            for step, plan in zip(steps, self.plans(steps, state), strict=True):
                ends = step + 1 == (job.steps if job.sequential else steps.stop)
                played.append(self.play(step, self.settled(step, plan, state), state, ends))
                state = played[-1].state
                tick()
                overdue = time.monotonic() - since > PART_SECONDS and not job.looks_ahead
                if overdue or step + 1 == steps.stop:
                    part, played = self._part(played), []
                    yield part
                    since = time.monotonic()
        except KeyboardInterrupt:
            if played and not job.looks_ahead:
                yield self._part(played)
            raise

    @_quietly
    def _part(self, played: list[Played]) -> Part:
        with self.stages("write"):
            part = make_part(self.job, played, [] if played[0].step else self._preamble)
        part.facts["seconds"] = dict(self.stages.seconds)
        self.stages.seconds.clear()
        return part

    @_quietly
    def play(self, step: int, plan: Plan, state: State, ends: bool) -> Played:
        """Give OpenDSS a step's setpoints, and judge it. If it `ends`, so is the batteries' end."""
        job, playback, batteries = self.job, self.playback, self.job.batteries
        instant = self.instant(step)
        del self._instants[step]
        with self.stages("validate"):
            setpoints = plan.problem.setpoints(plan.kva, plan.positions)
            listed = list(job.listed_batteries.name)
            ran = playback.run(setpoints, listed)
            reading, listed_kwh = ran.reading, ran.stored_kwh
            before_kwh = ran.before_kwh[job.battery_columns]
            if not reading.converged:
                # What OpenDSS has stored then means nothing, and must not spoil the later steps.
                gain_kwh = job.hours * batteries.gain_kw(plan.kva.real[job.battery_units])
                playback.prepare(setpoints, self._by_name(before_kwh + gain_kwh))
                listed_kwh = playback.stored_kwh(listed)
            stored_kwh = listed_kwh[job.battery_columns]
            faults: list[Violation] = []
            if job.programme.live:
                reached = playback.reached(instant.network, setpoints)
                plan = closed_loop.as_reached(self.planner, step, plan, reached)
                positions = playback.positions(job.tracked)
            else:
                positions = [plan.positions[name] for name in job.tracked]
            if reading.converged:
                plan = self.planner.reconciled(plan, reading.v_pu)
            if ran.unsettled:
                faults.append(fault("hunting", "The feeder's own controls", "do not come to rest."))
            elif plan.v_pu is None:
                faults.append(fault("convergence", "Our power flow", "has no solution here."))
            if len(batteries) and reading.converged:
                kw = reading.delivered_kva.real[job.battery_units]
                faults += energy_faults(batteries, before_kwh, stored_kwh, kw, job.hours)
                faults += end_faults(batteries, stored_kwh, job.study.battery_end) if ends else []
            moved, too_often = self._moves(step, state, plan)
            predicted = None if ran.unsettled else plan.v_pu
            verdict = judge(plan.problem, setpoints, reading, predicted, faults + too_often)
        after = State(plan.kva, plan.positions, stored_kwh, moved)
        return Played(
            step, instant, plan, reading, verdict, positions, after, listed_kwh, ran.script_lines
        )

    def _moves(self, step: int, state: State, plan: Plan) -> tuple[dict[str, int], list[Violation]]:
        """How far each element has moved today, and those that have now moved too far."""
        job, moved, found = self.job, {}, []
        for name, position in plan.positions.items():
            earlier = state.moved[name] if job.day(step - 1) == job.day(step) else 0
            moved[name] = earlier + abs(position - state.positions[name])
            if moved[name] > max(most := job.study.max_operations(name), earlier):
                message = f"has moved {moved[name]} positions today, and may move {most:g}."
                found.append(fault("operations", name, message, moved[name], most))
        return moved, found

"""Run steps: forecast, plan, have OpenDSS play them, and judge each."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.forecast import Forecast, Instant, instants, open_forecast
from dss_opf.opendss.run.playback import Playback, PlayedStep, open_playback
from dss_opf.opendss.run.process import later
from dss_opf.opendss.run.profiles import Profile
from dss_opf.opendss.run.replay import Reading
from dss_opf.pipeline.confirm import confirm, judged
from dss_opf.pipeline.plan import Plan, State, Trial
from dss_opf.pipeline.planner import Planner
from dss_opf.pipeline.stages import Progress, Stages
from dss_opf.problem.coupling.base import Transition
from dss_opf.problem.coupling.stored_energy import StoredEnergy
from dss_opf.problem.problem import Problem
from dss_opf.problem.violation import Violation, fault
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.parts import Part, Played, make_part
from dss_opf.verify.judge import judge
from dss_opf.verify.screening import beyond_reach

# An inverter's own control stops anywhere within its tolerance, so the voltages of the rehearsal
# and of the real step differ. This much is kept from the limits for that, in their own scale.
INVERTER_SLACK = 3e-4
UNSETTLED = fault("hunting", "The feeder's own controls", "do not come to rest.")
# Finished steps are handed over for keeping at least this often, where a block can be split. So a
# killed run loses little, and quick steps do not get a file each.
PART_SECONDS = 1.0
# A step that diverges is full of overflows, and is reported as a failed step.
_quietly = np.errstate(all="ignore")


def first_state(job: Job) -> State:
    """The state before the first step."""
    return State.first(job.problem, job.couplings)


class Runner:
    """The circuits and models of one job, kept from block to block. Close it when done."""

    def __init__(self, job: Job, progress: Progress | None = None) -> None:
        self.job, self.stages = job, Stages(None)
        # With nothing left to move, a proof would not be of the study.
        study = job.study.model_copy(update={"method": "local"}) if job.unchanged else job.study
        self.planner = Planner(job.problem, study, self.stages, job.steps, job.couplings)
        self.planner.progress = self.progress = progress
        self._circuits, self._forecast_circuit = ExitStack(), ExitStack()
        self._revisions: list[tuple[int, Mapping[str, Profile]]] = []
        self._open()

    def _open(self) -> None:
        self.close()
        self._forecast = self._forecasting()
        self._preamble: list[str] = []
        self._open_playbacks()

    def _open_playbacks(self) -> None:
        job, problem = self.job, self.job.problem
        self.playback = self._playback()
        self._rehearsal: Playback | None = None
        if job.simulation.live and (len(problem.units) or problem.integers):
            self._rehearsal = self._playback()
        self._template = problem.setpoints(problem.start_kva, first_state(job).positions)
        for playback in filter(None, (self.playback, self._rehearsal)):
            playback.prepare(self._template, self._by_name(job.batteries.start_kwh))
        self._preamble = self.playback.script_lines
        self._remembers = self.playback.remembers  # asked once: each asking waits for the child
        self._started: Callable[[], PlayedStep] | None = None  # the next step, already sent

    def _playback(self) -> Playback:
        return self._circuits.enter_context(open_playback(self.job.feeder, self.job.simulation))

    def _forecasting(self) -> Forecast:
        self._forecast_circuit.close()
        self._instants: dict[int, Instant] = {}
        self._coming: Callable[[], dict[int, Instant]] = dict
        opening = open_forecast(self.job.feeder, self.job.simulation, self.job.tracked)
        return self._forecast_circuit.enter_context(opening)

    def _by_name(self, stored_kwh: ndarray) -> dict[str, float]:
        return dict(zip(self.job.batteries.name, stored_kwh.tolist(), strict=True))

    def close(self) -> None:
        """Give the circuits back."""
        self._circuits.close()
        self._forecast_circuit.close()

    def revise(self, job: Job, step: int, profiles: Mapping[str, Profile]) -> None:
        """Take another job's prices, and follow further profiles from the next step on."""
        self.job = job
        if not profiles:
            return
        self._revisions.append((step, profiles))
        for playback in filter(None, (self.playback, self._rehearsal)):
            playback.follow(profiles)
        # The forecast has run ahead on the old profiles, so it starts again.
        self._forecast = self._forecasting()
        for since, revision in self._revisions:
            self._forecast.follow(since, revision)

    def catch_up(self, history: Iterable[Setpoints]) -> None:
        """Play earlier steps' setpoints again, to bring live controls to the state they reached."""
        for setpoints in history:
            self.playback.run(setpoints)

    def instant(self, step: int) -> Instant:
        """A step's forecast. Ask for steps in order, and for none before the last one played."""
        if step not in self._instants:
            self._look_ahead([step])
        return self._instants[step]

    def _look_ahead(self, steps: Iterable[int], *, wait: bool = True) -> None:
        self._instants.update(self._coming())
        self._coming = dict
        if wanted := [step for step in steps if step not in self._instants]:
            self._coming = instants(self._forecast, self.job.feeder.network, wanted)
            if wait:
                self._look_ahead(())

    def plans(self, steps: range, state: State) -> Iterator[Plan]:
        """Plans for some steps, which look as far ahead as the study allows."""
        job = self.job
        end = min(max(steps.start + (job.study.horizon or 0), steps.stop), job.steps)
        with self.stages("forecast"):
            self._look_ahead(range(steps.start, end))
            problems = [self._problem(step) for step in range(steps.start, end)]
        if job.simulation.live and not job.looks_ahead:
            # All the work is done step by step, once the controls' state is known.
            return (Plan(p, p.start_kva, state.positions, None) for p in problems)
        return self.planner.plans(steps.start, problems, len(steps), state)

    def _problem(self, step: int, network: Network | None = None) -> Problem:
        """A step's problem, on its forecast or on the network that live controls have made."""
        instant = self.instant(step)
        problem = self.job.problem_at(step, network or instant.network, instant.before)
        tolerate = self.job.study.tolerate if instant.before.converged else None
        return problem.tolerating(instant.before, tolerate)

    def settled(self, step: int, plan: Plan, state: State) -> Plan:
        """The plan, fitted to the feeder's own controls if they are live.

        The circuit that validates gets one set of setpoints a step, as the real feeder would. How
        the controls react is rehearsed in another circuit, put into the same state.
        """
        if (rehearsal := self._rehearsal) is None:
            return plan
        forecast, restoring = self.instant(step).network, self.playback.restoring_commands()
        governed = np.delete(forecast.devices.governed, plan.problem.units.device)
        slack = INVERTER_SLACK * bool(governed.any())

        def posed(network: Network) -> Problem:
            problem = self._problem(step, network)
            return replace(problem, limits=problem.limits.drawn_in(slack))

        def rehearse(tried: Plan) -> Trial:
            rehearsal.restore(restoring, step)
            ran, setpoints = rehearsal.run(tried.setpoints), tried.setpoints
            if ran.reading.converged and not ran.unsettled:
                tried = replace(tried, problem=posed(rehearsal.reached(forecast, setpoints)))
            faults = [UNSETTLED] * ran.unsettled
            return Trial(
                tried, ran.reading, judge(tried.problem, setpoints, ran.reading, None, faults), []
            )

        with self.stages("optimise"):
            # Governed devices are first taken as in the period without optimisation.
            reached = self.playback.reached(forecast, plan.setpoints)
            problem = posed(replace(reached, devices=forecast.devices))
            if self.job.looks_ahead:
                plan = self.planner.again(replace(plan, problem=problem), slack / 2)
            else:
                plan = self.planner.plan(problem, state, slack / 2)
            return confirm(self.planner, plan, rehearse, slack / 2).plan

    def run(
        self, steps: range, state: State, tick: Callable[[], None], following: range = range(0)
    ) -> Iterator[Part]:
        """Run a block, or the rest of one, from a state. `tick` is called after each step.

        OpenDSS forecasts the steps `following`, which are to be run next, while we optimise.
        """
        job = self.job
        if not self.playback.can_seek(steps.start):
            self._open()
        if self.playback.played != steps.start or not job.sequential:
            self.playback.seek(steps.start)
            stored_kwh = state.carried.get(StoredEnergy.name, np.zeros(0))
            self.playback.prepare(self._template, self._by_name(stored_kwh))
        played: list[Played] = []
        since, self._started = time.monotonic(), None
        try:
            plans = self.plans(steps, state)
            self._look_ahead(following, wait=False)
            for step, (plan, upcoming) in zip(steps, self._with_upcoming(plans), strict=True):
                ends = step + 1 == (job.steps if job.sequential else steps.stop)
                settled = self.settled(step, plan, state)
                played.append(self.play(step, settled, state, ends, upcoming=upcoming))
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

    def _with_upcoming(self, plans: Iterator[Plan]) -> Iterator[tuple[Plan, Plan | None]]:
        """Each plan, with the next where OpenDSS may play that while we judge this one.

        That pays for the batch solver's steps, which take no longer to solve than to play.
        """
        plan = next(plans, None)
        while plan is not None:
            upcoming = next(plans, None) if plan.batched and not self._remembers else None
            yield plan, upcoming
            plan = upcoming or next(plans, None)

    @_quietly
    def _part(self, played: list[Played]) -> Part:
        with self.stages("write"):
            part = make_part(self.job, played, [] if played[0].step else self._preamble)
        part.facts["seconds"] = dict(self.stages.seconds)
        self.stages.seconds.clear()
        return part

    @_quietly
    def play(
        self,
        step: int,
        plan: Plan,
        state: State,
        ends: bool,
        retry: bool = True,
        upcoming: Plan | None = None,
    ) -> Played:
        """Give OpenDSS a step's setpoints, and judge it. If it `ends`, nothing is carried on."""
        played: list[Played] = []

        def run(tried: Plan) -> Trial:
            with self.stages("validate"):
                started, self._started = self._started, None
                if played:
                    self.playback.rewind(step)
                    ran = self._start(tried)()
                else:
                    ran = (started or self._start(tried))()
                    if upcoming and ran.reading.converged:
                        self._started = self._start(upcoming)
                played.append(self._played(step, tried, ran, state, ends))
            return played[-1].trial

        if not retry or self.job.simulation.live:
            run(plan)
        elif (best := confirm(self.planner, plan, run)) is not played[-1].trial:
            run(best.plan)
        del self._instants[step]
        return played[-1]

    def _start(self, plan: Plan) -> Callable[[], PlayedStep]:
        listed = list(self.job.listed_batteries.name)
        return later(self.playback, Playback.run, plan.setpoints, listed)

    def _played(self, step: int, plan: Plan, ran: PlayedStep, state: State, ends: bool) -> Played:
        job, playback, instant = self.job, self.playback, self.instant(step)
        setpoints, reading, listed_kwh = plan.setpoints, ran.reading, self._stored_kwh(plan, ran)
        if job.simulation.live:
            problem = self._problem(step, playback.reached(instant.network, setpoints))
            plan = self.planner.evaluated(replace(plan, problem=problem))
            positions = playback.positions(job.tracked)
        else:
            positions = [plan.positions[name] for name in job.tracked]

        faults: list[Violation] = [UNSETTLED] * ran.unsettled
        if job.unchanged:
            faults += beyond_reach(job.asked_at(step, instant.network), setpoints)
        energy = ran.before_kwh, listed_kwh
        carried, found = self._carried(step, state, plan.positions, reading, energy, ends)
        trial = judged(plan, reading, ran.script_lines, faults + found)
        after = State(plan.kva, plan.positions, carried)
        return Played(step, instant, trial, positions, after, listed_kwh)

    def _stored_kwh(self, plan: Plan, ran: PlayedStep) -> ndarray:
        """What the listed batteries hold after a step."""
        if ran.reading.converged:
            return ran.stored_kwh
        # What OpenDSS has stored then means nothing, and must not spoil the later steps.
        job = self.job
        gain_kwh = job.hours * job.batteries.gain_kw(plan.kva.real[job.battery_units])
        self.playback.fill(self._by_name(ran.before_kwh[job.battery_columns] + gain_kwh))
        return self.playback.stored_kwh(list(job.listed_batteries.name))

    def _carried(
        self,
        step: int,
        state: State,
        positions: dict[str, int],
        reading: Reading,
        listed_kwh: tuple[ndarray, ndarray],
        ends: bool,
    ) -> tuple[dict[str, ndarray], list[Violation]]:
        """What each coupling carries on from a step, and what they find wrong with it."""
        columns, moves = self.job.battery_columns, (state.positions, positions)
        stored_kwh = listed_kwh[0][columns], listed_kwh[1][columns]
        carried, faults = {}, []
        for each in self.job.couplings:
            kw = each.powers(reading.delivered_kva, reading.source_kva.real)
            transition = Transition(step, reading.converged, kw, moves, stored_kwh, ends)
            carried[each.name], found = each.played(state.carried[each.name], transition)
            faults += found
        return carried, faults

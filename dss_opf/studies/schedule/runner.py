"""Run steps whose setpoints are given: forecast, have OpenDSS play them, and judge each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Network
from dss_opf.network.grid import Grid
from dss_opf.network.profiles import nominal_kva
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.playback import PlayedStep
from dss_opf.opendss.run.replay import Reading
from dss_opf.opendss.run.schedule_playback import SchedulePlayback
from dss_opf.pipeline.plan import Plan, State, Trial
from dss_opf.problem.violation import Violation, fault
from dss_opf.studies.schedule.findings import Findings
from dss_opf.studies.schedule.given import GivenSchedule, each_once
from dss_opf.studies.series.job import BLOCK_STEPS, BLOCK_VOLTAGES
from dss_opf.studies.series.parts import Part, Played
from dss_opf.studies.series.runner import UNSETTLED, Runner, first_state
from dss_opf.studies.validation import NO_POWER_FLOW, predict
from dss_opf.verify.judge import judge
from dss_opf.verify.screening import applicable


class _Obeyed(NamedTuple):
    """What OpenDSS made of a step. Powers have a row for each of the runner's devices."""

    ran: PlayedStep
    network: Network  # as live controls left it
    kva: ndarray  # what each was asked for, or else did of itself
    rows: ndarray  # those that the schedule has in hand
    positions: dict[str, int]  # that the schedule answers for
    predicted_v_pu: ndarray | None
    faults: list[Violation]


class ScheduleRunner(Runner):
    """Plays a schedule from its first step to its last. Close it when done."""

    playback: SchedulePlayback

    def __init__(self, schedule: GivenSchedule) -> None:
        self.schedule, self.violations, self.overloads = schedule, Findings(), Findings()
        self.overruns = Findings()  # of a reserve or a capacity, by a battery's own dispatch
        problem, named = schedule.job.problem, schedule.named.powers
        # The units, and after them any device that has rows although the study excludes it.
        element, leg = (
            np.append(getattr(problem.units, key), getattr(named, key))
            for key in ("element", "leg")
        )
        self._devices = each_once(Setpoints.of(element, leg, np.zeros(len(leg), complex), {}))
        keys = zip(self._devices.element, self._devices.leg, strict=True)
        self._row = {key: row for row, key in enumerate(keys)}
        self._device_rows = problem.network.device_rows(self._devices.element)
        legs = np.bincount(problem.network.legs.device)[self._device_rows]
        self._parts = np.where(self._devices.leg > 0, legs, 1)
        self._held: dict[str, int] = {}  # where the schedule has left frozen taps and capacitors
        self._grid: Grid | None = None
        super().__init__(schedule.job)

    def _open_playbacks(self) -> None:
        self.playback = self._circuits.enter_context(self.schedule.opened(self._devices))

    def parts(self, tick: Callable[[int], None]) -> Iterator[Part]:
        """Every step, some at a time. `tick` is told how many are done."""
        job, state = self.job, first_state(self.job)
        size = min(BLOCK_STEPS, 1 + BLOCK_VOLTAGES // len(job.feeder.network.nodes))
        for start, stop in pairwise([*range(0, job.steps, size), job.steps]):
            with self.stages("forecast"):
                self._look_ahead(range(start, stop))
            played = []
            for step in range(start, stop):
                # A step that diverges is full of overflows, and is reported as a failed step.
                with self.stages("validate"), np.errstate(all="ignore"):
                    played.append(self._judged(step, state))
                state = played[-1].state
                tick(step + 1)
            yield self._part(played)

    def _obeyed(self, step: int) -> _Obeyed:
        """Have OpenDSS play a step, and set our own power flow beside it."""
        job, network = self.job, self.instant(step).network
        given, refused = self.schedule.at(step, network)
        asked, ran = self.playback.obey(given, list(job.listed_batteries.name))
        moves = asked.take(~np.isnan(asked.position))
        usable, faults = applicable(network, moves)
        moved, faults = moves.take(usable).positions, [*refused, *faults]
        rows, reading = self._rows(asked.powers), ran.reading
        kw, kvar = np.full((2, len(self._devices)), np.nan)
        kw[rows], kvar[rows] = asked.powers.kw, asked.powers.kvar
        free = np.isnan(kw) & np.isnan(kvar)
        if job.simulation.live:
            network = self.playback.reached(network, self._devices.take(~free))
            faults += [UNSETTLED] * ran.unsettled + _overruled(moved, network)
        else:
            self._held |= moved

        # What a device is not told counts as what it does, whatever its voltage makes of that.
        own = self._with_own_powers(network, reading, free)
        own_kva = (own.devices.kw + 1j * own.devices.kvar)[self._device_rows] / self._parts
        delivered = np.where(free | (not reading.converged), own_kva, reading.delivered_kva)
        kva = np.where(np.isnan(kw), delivered.real, kw)
        kva = kva + 1j * np.where(np.isnan(kvar), delivered.imag, kvar)
        predicted = None
        if reading.converged and not ran.unsettled:
            predicted = self._predicted(own, self._setpoints(kva, ~free, self._held), reading)
            faults += [NO_POWER_FLOW] * (predicted is None)
        ran = replace(ran, reading=replace(reading, delivered_kva=delivered))
        return _Obeyed(ran, network, kva, rows, self._held | moved, predicted, faults)

    def _judged(self, step: int, state: State) -> Played:
        ran, network, kva, rows, moved, predicted, faults = self._obeyed(step)
        job, problem, delivered = self.job, self._problem(step, network), ran.reading.delivered_kva
        stands = {name: each.position for name, each in network.discrete.items()} | self._held
        judged = np.arange(len(kva)) < len(problem.units)
        positions = {name: stands[name] for name in problem.discrete_elements}
        plan = Plan(problem, kva[judged], positions, predicted)
        of_units = replace(ran.reading, delivered_kva=delivered[judged])

        energy, ends = (ran.before_kwh, self._stored_kwh(plan, ran)), step + 1 == job.steps
        ordered = self._as_ordered(of_units, plan, ran)
        carried, found = self._carried(step, state, positions, ordered, energy, ends)
        faults += self._of_the_schedule(step, found, rows)
        judged[rows] = True
        reading = replace(ran.reading, delivered_kva=delivered[judged])
        verdict = judge(problem, self._setpoints(kva, judged, moved), reading, predicted, faults)
        self.violations.add(step + 1, verdict.violations)
        self.overloads.add(step + 1, verdict.overloads)
        trial, after = Trial(plan, of_units, verdict, []), State(plan.kva, positions, carried)
        tracked = [stands[name] for name in job.tracked]
        return Played(step, self._instants.pop(step), trial, tracked, after, energy[1])

    def _rows(self, powers: Setpoints) -> ndarray:
        keys = zip(powers.element, powers.leg, strict=True)
        return np.array([self._row[key] for key in keys], int)

    def _setpoints(self, kva: ndarray, some: ndarray, positions: dict[str, int]) -> Setpoints:
        devices = self._devices
        return Setpoints.of(devices.element[some], devices.leg[some], kva[some], positions)

    def _with_own_powers(self, network: Network, reading: Reading, free: ndarray) -> Network:
        """After a row, a battery's own dispatch or a control may do other than in the forecast."""
        if not (free.any() and reading.converged):
            return network
        devices, rows = network.devices, self._device_rows[free]
        drawn_kva = np.full(len(devices), complex(np.nan, np.nan))
        drawn_kva[rows] = devices.sign[rows] * (reading.delivered_kva * self._parts)[free]
        kva = nominal_kva(network, reading.v_pu, drawn_kva)
        return replace(network, devices=replace(devices, kw=kva.real, kvar=kva.imag))

    def _predicted(
        self, network: Network, setpoints: Setpoints, reading: Reading
    ) -> ndarray | None:
        kept = self._grid and self._grid.network
        if not (kept and kept.branches is network.branches and kept.sources is network.sources):
            self._grid = Grid.of(network, self.schedule.named.positions)
        return predict(network, setpoints, reading.v_pu, self._grid)

    def _as_ordered(self, reading: Reading, plan: Plan, ran: PlayedStep) -> Reading:
        """The reading with a full or an empty battery at the power that it refused.

        Its energy balance then says why.
        """
        job, kva = self.job, reading.delivered_kva.copy()
        units, batteries = job.battery_units, job.batteries
        kwh, kw = ran.before_kwh[job.battery_columns], plan.kva.real[units]
        refused = np.where(kw > 0, kwh <= batteries.reserve_kwh, kwh >= batteries.rated_kwh)
        kva[units[refused]] = plan.kva[units[refused]]
        return replace(reading, delivered_kva=kva)

    def _of_the_schedule(
        self, step: int, faults: list[Violation], rows: ndarray
    ) -> list[Violation]:
        """The faults but for those of stored energy that a battery's own dispatch brings."""
        answers = {"energy": self._devices.element[rows], "end_energy": self.schedule.named.element}
        own = [f for f in faults if f.kind in answers and f.element not in answers[f.kind]]
        self.overruns.add(step + 1, (found for found in own if found.kind == "energy"))
        return [found for found in faults if found not in own]


def _overruled(moved: dict[str, int], reached: Network) -> list[Violation]:
    """Positions that a script sets while it leaves their controls on."""
    words = "is moved from position {} to {} by its own control."
    return [
        fault("delivery", name, words.format(position, now), now, position)
        for name, position in moved.items()
        if (now := reached.discrete[name].position) != position
    ]

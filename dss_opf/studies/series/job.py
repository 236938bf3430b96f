"""A series with every default settled and every table read. It pickles, and needs no disk."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy import ndarray

from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.parts import Pairs
from dss_opf.network.storage import Batteries
from dss_opf.opendss.run.playback import Simulation
from dss_opf.opendss.run.process import call
from dss_opf.opendss.run.profiles import survey
from dss_opf.opendss.run.replay import Reading, open_replay
from dss_opf.problem.controls import Units, build_units
from dss_opf.problem.coupling import COUPLINGS
from dss_opf.problem.coupling.base import Coupling, Timespan
from dss_opf.problem.coupling.peak import DemandCharge
from dss_opf.problem.coupling.stored_energy import counts_losses
from dss_opf.problem.limits.table import build_limits
from dss_opf.problem.matching import resolve
from dss_opf.problem.objectives import BatteryLosses, Objective, lost_kw
from dss_opf.problem.problem import Problem, build_problem, objective_at, with_terms_read
from dss_opf.problem.problem_notes import problem_notes
from dss_opf.problem.series import TABLE_OPTIONS, SeriesStudy
from dss_opf.problem.study import ElementOptions
from dss_opf.studies.inputs import feeder_notes
from dss_opf.studies.series.period import DAY_S, settle_period
from dss_opf.verify.caveats import uncovered_pairs
from dss_opf.verify.judge import as_they_stand

# Unless told otherwise, batteries are planned over no more steps than this at once, which holds a
# week of quarter-hours (672), and over no more than fit into this many numbers, about 800 MB.
MAX_WHOLE_HORIZON, HORIZON_NUMBERS = 700, 100_000_000
# Under a demand charge, a month is worth planning at once up to 31 days of half-hours.
MAX_MONTH = 1488
# Independent steps go out in blocks: a day of quarter-hours, to spread a block's fixed cost; fewer
# where each step is slow, to keep the workers even; and at most 3 MB of node voltages.
BLOCK_STEPS, BLOCK_STEPS_WITH_POSITIONS, BLOCK_VOLTAGES = 96, 12, 200_000
# Options that change how a study is run, or where its tables are, but not its result.
_INCIDENTAL = {"workers", "scheduler", "prices", "profiles", *TABLE_OPTIONS}


@dataclass(frozen=True, eq=False)
class Job:
    """Steps count from 0 here, and from 1 wherever users see them."""

    feeder: Feeder
    study: SeriesStudy  # with steps, step and mode filled in, and any horizon but whole months
    simulation: Simulation
    steps: int
    prices: ndarray | None
    batteries: Batteries  # those that get setpoints
    every_battery: Batteries | None  # None if one of the others has impossible ratings
    has_own_controls: bool
    notes: tuple[str, ...]
    export_prices: ndarray | None
    month: ndarray  # of each step, from 0
    unchanged: bool = False  # whether the feeder is played as it stands, with no setpoints

    @property
    def hours(self) -> float:
        """The length of a step."""
        return self.simulation.step_s / 3600

    @cached_property
    def _asked(self) -> Problem:
        study = self._priced(lambda prices: np.abs(prices).mean())
        return build_problem(self.feeder.network, study)

    def _priced(self, chosen: Callable[[ndarray], float]) -> SeriesStudy:
        """The study, with one price from each column of them."""
        columns = {"price": self.prices, "export_price": self.export_prices}
        update = {name: float(chosen(each)) for name, each in columns.items() if each is not None}
        return self.study.model_copy(update=update) if update else self.study

    @cached_property
    def problem(self) -> Problem:
        """The problem on the circuit as it stands, at a typical price.

        Every step has its units, integers and limits.
        """
        return self._asked.without_controls() if self.unchanged else self._asked

    def as_it_stands(self) -> Job:
        """The same period and objective, with nothing to move."""
        study = self.study.model_copy(update={"horizon": None, "advance": None})
        none = self.batteries.take(np.zeros(0, int))
        return replace(self, study=study, batteries=none, unchanged=True)

    @cached_property
    def couplings(self) -> list[Coupling]:
        """What ties the steps together."""
        span = Timespan(
            self.problem, self.study, self.steps, self.hours, self.batteries, self.month
        )
        return [coupling for kind in COUPLINGS if (coupling := kind.of(span))]

    @cached_property
    def _chosen(self) -> dict[str, ElementOptions]:
        names = {**self.feeder.network.device_row, **self.feeder.network.discrete}
        return resolve(self.study.elements, names, "device, transformer or capacitor")

    def problem_at(self, step: int, network: Network, before: Reading | None = None) -> Problem:
        """The problem at a step, on the network as it is then. `before` reads every device."""
        problem = self.asked_at(step, network)
        if not self.unchanged:
            return problem
        if before is None or not before.converged:
            return problem.without_controls()
        delivered_kva = before.delivered_kva[problem.units.device]
        return problem.without_controls(as_they_stand(problem, delivered_kva))

    def asked_at(self, step: int, network: Network) -> Problem:
        """The same, with the study's controls even if the job leaves them unchanged."""
        study = self._priced(lambda prices: prices[step])
        units = build_units(network, study, self._chosen)
        objective = objective_at(network, units, study, self._asked.limits, step)
        if counts_losses(study):
            objective = self._with_battery_losses(objective, network, units)
        network, limits = network.rated_at(self.clock_hour(step)), self._asked.limits
        if network.seasons:
            limits = build_limits(network, study)
        limits = limits.at(network, units, step)
        return replace(
            self._asked, network=network, units=units, limits=limits, objective=objective
        )

    def _with_battery_losses(
        self, objective: Objective, network: Network, units: Units
    ) -> Objective:
        unit, listed = np.flatnonzero(units.kind == "storage"), self.listed_batteries
        kw = network.devices.kw[network.device_rows(listed.name)]
        ours = np.isin(listed.name, units.element[unit])
        constant = objective.constant + float(lost_kw(listed, kw)[~ours].sum())
        counted = BatteryLosses(listed.take(ours), unit) if ours.any() else None
        return replace(objective, constant=constant, battery_losses=counted)

    def clock_hour(self, step: int) -> float:
        """What OpenDSS's clock reads while it solves a step."""
        return self.simulation.start_hour + (step + 1) * self.hours

    @cached_property
    def battery_units(self) -> ndarray:
        """Each battery's row among the units."""
        return np.flatnonzero(self.problem.units.kind == "storage")

    @property
    def listed_batteries(self) -> Batteries:
        """Those that the results follow, with setpoints or not."""
        return self.batteries if self.every_battery is None else self.every_battery

    @cached_property
    def battery_columns(self) -> ndarray:
        """Where each battery that gets setpoints is among `listed_batteries`."""
        return np.flatnonzero(np.isin(self.listed_batteries.name, self.batteries.name))

    @cached_property
    def uncovered(self) -> Pairs:
        """The voltages that no limit covers."""
        return uncovered_pairs(self.problem)

    @cached_property
    def tracked(self) -> list[str]:
        """The tap changers and capacitors that we or the feeder's own controls may move."""
        network, names = self.feeder.network, self.problem.discrete_elements
        if self.simulation.live:
            names += [name for name, each in network.discrete.items() if each.in_use]
        return list(dict.fromkeys(names))

    @property
    def has_positions(self) -> bool:
        """Whether there is any position to choose."""
        return self.problem.setting_count > 1

    @property
    def looks_ahead(self) -> bool:
        """Whether a step is planned together with later ones."""
        return bool(self.couplings)

    @property
    def sequential(self) -> bool:
        """Whether each block needs the state that the one before it left."""
        return self.simulation.live or any(coupling.carries for coupling in self.couplings)

    def blocks(self) -> list[range]:
        """The steps that are planned and kept together. They never depend on who runs them."""
        horizon, advance = self.study.horizon or 0, self.study.advance or 0
        if self.looks_ahead and not horizon:
            firsts = np.unique(self.month, return_index=True)[1].tolist()
            return [range(a, b) for a, b in pairwise([*firsts, self.steps])]
        if not self.looks_ahead:
            most = (
                BLOCK_STEPS_WITH_POSITIONS if self.has_positions or self.sequential else BLOCK_STEPS
            )
            horizon = advance = min(most, 1 + BLOCK_VOLTAGES // len(self.feeder.network.nodes))
        # The first window that sees the study's end is kept whole.
        starts = [*range(0, max(self.steps - horizon, 0) + advance, advance), self.steps]
        return [range(a, b) for a, b in pairwise(starts)]

    def usable(self, parts: list[range]) -> list[range]:
        """Those of some finished parts that follow on from the start, or from a block's start."""
        reached = {0} if self.sequential else {block.start for block in self.blocks()}
        usable = []
        for steps in sorted(parts, key=lambda steps: steps.start):
            if steps.start in reached:
                reached.remove(steps.start)
                reached.add(steps.stop)
                usable.append(steps)
        return usable

    def identity(self) -> dict[str, object]:
        """All that the result depends on, by names that can be shown to the user."""

        def digest(*parts: bytes) -> str:
            return hashlib.sha256(b"".join(parts)).hexdigest()

        profiles = self.simulation.profiles.values()
        prices = self.prices, self.export_prices, self.month if self.study.demand_charge else None
        options = self.study.model_dump(mode="json", exclude=_INCIDENTAL)
        # A UTC offset only chooses the tables' rows, and those are compared themselves.
        options["start"] = self.study.start and self.study.start.replace(tzinfo=None).isoformat()
        if self.unchanged:
            options["control"] = "unchanged"
        return {
            "feeder": self.feeder.script.fingerprint,
            "prices": digest(*(each.tobytes() for each in prices if each is not None)),
            "profiles": digest(*(repr(p.elements).encode() + p.values.tobytes() for p in profiles)),
            # The order of the tables counts, since later ones override.
            **{key: json.dumps(value) for key, value in options.items()},
        }


def prepare_job(feeder: Feeder, study: SeriesStudy) -> Job:
    """Settle the clock and read the tables. Bad input is refused here, before any step."""
    # A user's own functions may ask for the time, so they wait for the period.
    problem = build_problem(feeder.network, study.without_functions())
    stored, devices = problem.units.element[problem.units.kind == "storage"], feeder.network.devices
    with open_replay(feeder) as replay:
        shapes, batteries, every_battery, has_own_controls = call(replay, survey, stored)
    period = settle_period(study, shapes, devices.name[devices.kind == "pvsystem"])
    job = Job(
        feeder,
        period.study,
        period.simulation,
        period.steps,
        period.prices,
        batteries,
        every_battery,
        has_own_controls,
        (),
        period.export_prices,
        period.month,
    )
    hours = [job.clock_hour(step) for step in range(job.steps)]
    job = replace(job, study=with_terms_read(feeder.network, job.study, hours=hours))
    study = study.with_functions_of(job.study)
    notes = (*feeder_notes(feeder, study), *problem_notes(problem, study), *period.notes)
    return _with_horizon(replace(job, notes=notes))


def _with_horizon(job: Job) -> Job:
    study, notes = job.study, list(job.notes)
    if not job.looks_ahead:
        return replace(job, study=study.model_copy(update={"horizon": None, "advance": None}))
    horizon, advance = study.horizon, study.advance
    if horizon is None:
        # A step's power flow is as large as some twenty setpoints' sensitivities.
        size = 2 * len(job.problem.units) + 20 * any(each.on_source for each in job.couplings)
        numbers = size * (2 * len(job.feeder.network.nodes) + 10 * size) + 1
        fitting = max(HORIZON_NUMBERS // numbers, 12)
        most = min(fitting, MAX_WHOLE_HORIZON)
        day = min(max(math.ceil(DAY_S / job.simulation.step_s), 2), most)
        monthly = any(isinstance(each, DemandCharge) for each in job.couplings)
        if not any(len(each.units) or each.on_source for each in job.couplings):
            horizon = advance = day
        elif job.steps <= most:
            horizon = job.steps
        elif monthly and np.bincount(job.month).max() <= min(fitting, MAX_MONTH):
            return replace(job, notes=(*notes, "Each month is planned as a whole."))
        else:
            horizon = min(2 * day, most)
            what = "The batteries are" if len(job.batteries) else "The peak is"
            notes.append(f"{what} planned {horizon} steps ahead; --horizon changes that.")
    horizon = min(horizon, job.steps)
    advance = horizon if horizon == job.steps else advance or math.ceil(horizon / 2)
    update = {"horizon": horizon, "advance": advance}
    return replace(job, study=study.model_copy(update=update), notes=tuple(notes))

"""The results of some consecutive steps, in the form in which they are sent and kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np
from numpy import ndarray

from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.forecast import Instant
from dss_opf.opendss.replay import Reading
from dss_opf.problem.limits import TOLERANCE
from dss_opf.problem.problem import Problem
from dss_opf.studies.series import large_tables
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.planner import Plan, State
from dss_opf.verify.caveats import across_pu, leg_pu
from dss_opf.verify.judge import limit_values, uncurtailed
from dss_opf.verify.verdict import Validation

# Each step has these twice: with our setpoints, and without optimisation.
FIGURES = (
    "objective",
    "losses_kw",
    "curtailed_kw",
    "source_kw",
    "source_kvar",
    "pv_kw",
    "storage_kw",
    "battery_losses_kw",
    "vmin_pu",
    "vmax_pu",
    "outside_limits",
)
# These arrays hold voltages by place: the lowest and highest with the setpoints, then without.
EXTREMES = ("service_pu", "uncovered_pu", "leg_pu")
# Violations are all counted, and this many are listed: of a step, and of a whole series.
LISTED_OF_STEP, LISTED = 5, 100


@dataclass(frozen=True, eq=False)
class Played:
    """One step that OpenDSS has played."""

    step: int
    instant: Instant
    plan: Plan
    reading: Reading
    validation: Validation
    positions: list[int]  # of the job's tracked elements
    state: State
    listed_kwh: ndarray  # in the job's listed batteries
    script_lines: list[str]


@dataclass(frozen=True, eq=False)
class Part:
    """`arrays` have a row a step or are `EXTREMES`, `facts` fit JSON, `tables` are Parquet."""

    steps: range
    arrays: dict[str, ndarray]
    facts: dict[str, Any]
    script: str
    tables: dict[str, bytes]

    @property
    def state(self) -> State:
        """The state that the last step left."""
        kva, stored_kwh = self.arrays["kva"][-1], self.arrays["stored_kwh"][-1]
        return State(kva, self.facts["positions"], stored_kwh, self.facts["moved"])

    def setpoints(self, job: Job) -> Iterator[Setpoints]:
        """Each step's setpoints."""
        names = job.problem.dial_elements
        for kva, positions in zip(self.arrays["kva"], self.arrays["positions"], strict=True):
            yield job.problem.setpoints(kva, dict(zip(names, positions.tolist(), strict=False)))


class Store(Protocol):
    """Where the parts of one job are kept."""

    def finished(self) -> list[range]:
        """The steps of each part that is kept, in order."""

    def put(self, part: Part) -> None:
        """Keep a part, so that it outlasts this process."""

    def get(self, steps: range) -> Part:
        """A part, without its large tables."""

    def table(self, name: str, steps: range) -> bytes:
        """One of a part's large tables."""


def make_part(job: Job, played: list[Played], preamble: list[str]) -> Part:
    """Gather some steps. `preamble` is what `setpoints.dss` holds before the first of them."""
    steps, last = range(played[0].step, played[-1].step + 1), played[-1].state
    plans, verdicts = [p.plan for p in played], [p.validation for p in played]
    devices, readings = [p.instant.network.devices for p in played], [p.reading for p in played]
    kinds, untouched = devices[0].kind, [p.instant.before for p in played]
    # With live controls, the step's own problem has the devices as those left them.
    forecasts = [
        p.plan.problem
        if p.plan.problem.network is p.instant.network
        else job.problem_at(p.step, p.instant.network)
        for p in played
    ]
    after, after_pu = _figures(job, [plan.problem for plan in plans], readings, True)
    before, before_pu = _figures(job, forecasts, untouched, False)
    solved_pu = [
        np.array([each.v_pu if each.converged else np.nan * each.v_pu for each in side])
        for side in (readings, untouched)
    ]
    arrays = {
        "after": after,
        "before": before,
        "load_kw": np.array([d.kw for d in devices])[:, kinds == "load"].sum(axis=1),
        "pv_available_kw": np.array([d.kw_max for d in devices])[:, kinds == "pvsystem"].sum(
            axis=1
        ),
        "violations": np.array([len(verdict.violations) for verdict in verdicts]),
        "overloads": np.array([len(verdict.overloads) for verdict in verdicts]),
        "error_pu": np.array([verdict.max_voltage_error_pu for verdict in verdicts]),
        "bound": np.array([plan.bound for plan in plans]),
        "bound_anywhere": np.array([plan.bound_anywhere for plan in plans]),
        "infeasible": np.array([each.plan.infeasible and _forecast_holds(each) for each in played]),
        "battery_prices": np.array([plan.battery_prices for plan in plans]),
        "kva": np.array([plan.kva for plan in plans]),
        "stored_kwh": np.array([p.state.stored_kwh for p in played]),
        "positions": np.array([p.positions for p in played], int),
        "before_positions": np.array([p.instant.positions for p in played], int),
        "listed_kva": np.array([_listed_kva(job, plan) for plan in plans]),
        "listed_kwh": np.array([p.listed_kwh for p in played]),
        "service_pu": _extremes(after_pu, before_pu),
        "uncovered_pu": _extremes(*(across_pu(job.uncovered, v_pu) for v_pu in solved_pu)),
        "leg_pu": _extremes(*(leg_pu(job.feeder.network, v_pu) for v_pu in solved_pu)),
    }
    listed = [
        {"step": each.step + 1, **asdict(violation)}
        for each in played
        for violation in each.validation.violations[:LISTED_OF_STEP]
    ]
    units_kw = plans[0].problem.units.take(job.battery_units)
    facts = {
        "positions": last.positions,
        "moved": last.moved,
        "reasons": [str(v.violations[0]) if v.violations else "" for v in verdicts],
        "violations": listed[:LISTED],
        "why_no_bound": next((plan.why_no_bound for plan in plans if plan.why_no_bound), ""),
        "battery_kw": [units_kw.kw_min.tolist(), units_kw.kw_max.tolist()],
    }
    lines = [*preamble]
    for each in played:
        lines += [f"! Step {each.step + 1}", *each.script_lines, "Solve"]
    network = job.feeder.network
    ours = [np.full(len(network.nodes), np.nan) if p.v_pu is None else p.v_pu for p in plans]
    untouched_pu = [reading.v_pu for reading in untouched]
    tables = {
        "voltages": large_tables.voltages(network, steps, ours, readings, untouched_pu),
        "branches": large_tables.branches([p.problem.network for p in plans], steps, readings),
    }
    return Part(steps, arrays, facts, "\n".join([*lines, ""]), tables)


def _extremes(after: ndarray, before: ndarray) -> ndarray:
    """Each column's lowest and highest value with the setpoints, and then without."""
    return np.array([most.reduce(side) for side in (after, before) for most in (np.fmin, np.fmax)])


def _listed_kva(job: Job, plan: Plan) -> ndarray:
    devices, rows = (
        plan.problem.network.devices,
        job.feeder.network.device_rows(job.listed_batteries.name),
    )
    kva = devices.kw[rows] + 1j * devices.kvar[rows]
    kva[job.battery_columns] = plan.kva[job.battery_units]
    return kva


def upgraded(job: Job, arrays: dict[str, ndarray]) -> dict[str, ndarray]:
    """A part's arrays, with NaN for what a part of format 2 did not keep."""
    if "leg_pu" in arrays:
        return arrays
    shape = len(arrays["kva"]), len(job.listed_batteries)
    kva, kwh = np.full(shape, complex(np.nan, np.nan)), np.full(shape, np.nan)
    kva[:, job.battery_columns] = arrays["kva"][:, job.battery_units]
    kwh[:, job.battery_columns] = arrays["stored_kwh"]
    return arrays | {
        "listed_kva": kva,
        "listed_kwh": kwh,
        "uncovered_pu": np.full((4, len(job.uncovered)), np.nan),
        "leg_pu": np.full((4, len(job.feeder.network.legs)), np.nan),
    }


def _forecast_holds(played: Played) -> bool:
    """Whether OpenDSS has borne out the problem that was posed, and so what is proved of it."""
    return {found.kind for found in played.validation.violations} <= {
        *played.plan.problem.limits.kinds
    }


def _figures(
    job: Job, problems: list[Problem], readings: list[Reading], with_setpoints: bool
) -> tuple[ndarray, ndarray]:
    """`FIGURES`, and the voltages that are judged, for each of some steps.

    A reading with setpoints has what each unit delivers, and one without has every device.
    """
    first = problems[0]
    units, limits, pairs = first.units, first.limits, first.limits.voltage
    kw, available_kw = (
        np.array([getattr(problem.network.devices, name) for problem in problems])
        for name in ("kw", "kw_max")
    )
    delivered_kva = np.array([reading.delivered_kva for reading in readings])
    if with_setpoints:
        kw[:, units.device] = 0.0
        np.add.at(kw.T, units.device, delivered_kva.real.T)
    else:
        legs = np.bincount(first.network.legs.device)[units.device]
        delivered_kva = delivered_kva[:, units.device] / np.where(units.leg > 0, legs, 1)
        delivered_kva = np.array(
            [uncurtailed(p.units, kva) for p, kva in zip(problems, delivered_kva, strict=True)]
        )
    judged_pu = across_pu(pairs, np.array([reading.v_pu for reading in readings]))
    excess = np.maximum(pairs.low_pu - judged_pu, judged_pu - pairs.high_pu)
    if any(limits.counts[2:]):
        each = zip(problems, readings, strict=True)
        excess = np.array([p.limits.excess(limit_values(p, reading)) for p, reading in each])
    pv, storage = (first.network.devices.kind == kind for kind in ("pvsystem", "storage"))
    battery_kw = kw[:, storage]
    gain_kw = np.nan if job.every_battery is None else job.every_battery.gain_kw(battery_kw)
    source_kva = np.array([reading.source_kva for reading in readings])
    figures = np.column_stack(
        [
            [
                problem.objective.value(reading.losses_kw, reading.source_kva, kva)
                for problem, reading, kva in zip(problems, readings, delivered_kva, strict=True)
            ],
            [reading.losses_kw for reading in readings],
            np.maximum((available_kw - kw)[:, pv].sum(axis=1), 0.0),
            source_kva.real,
            source_kva.imag,
            kw[:, pv].sum(axis=1),
            battery_kw.sum(axis=1),
            (-battery_kw - gain_kw).sum(axis=1),
            np.fmin.reduce(judged_pu, axis=1, initial=np.nan),
            np.fmax.reduce(judged_pu, axis=1, initial=np.nan),
            (excess > TOLERANCE).any(axis=1),
        ]
    )
    unsolved = np.array([not reading.converged for reading in readings])
    figures[unsolved, :-1], figures[unsolved, -1], judged_pu[unsolved] = np.nan, 1.0, np.nan
    return figures, judged_pu

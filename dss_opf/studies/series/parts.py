"""The results of some consecutive steps, in the form in which they are sent and kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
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
from dss_opf.verify.judge import limit_values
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
    "vmin_pu",
    "vmax_pu",
    "outside_limits",
)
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
    script_lines: list[str]


@dataclass(frozen=True, eq=False)
class Part:
    """`arrays` have a row for each step, `facts` fit JSON, and `tables` are Parquet files."""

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
    devices = [p.instant.network.devices for p in played]
    kinds = devices[0].kind
    masks = kinds == "pvsystem", kinds == "storage"
    units = job.problem.units
    parts = np.where(units.leg > 0, np.bincount(job.feeder.network.legs.device)[units.device], 1)
    after, before = [], []
    for each in played:
        problem, untouched = each.plan.problem, each.instant.before
        kw = problem.network.devices.kw.copy()
        kw[units.device] = 0.0
        kw += np.bincount(units.device, each.reading.delivered_kva.real, len(kw))
        after.append(_figures(problem, each.reading, kw, masks))
        by_unit = replace(untouched, delivered_kva=untouched.delivered_kva[units.device] / parts)
        if problem.network is not each.instant.network:
            problem = job.problem_at(each.step, each.instant.network)
        before.append(_figures(problem, by_unit, each.instant.network.devices.kw, masks))
    arrays = {
        "after": np.array([figures for figures, _ in after]),
        "before": np.array([figures for figures, _ in before]),
        "load_kw": np.array([d.kw for d in devices])[:, kinds == "load"].sum(axis=1),
        "pv_available_kw": np.array([d.kw_max for d in devices])[:, masks[0]].sum(axis=1),
        "violations": np.array([len(verdict.violations) for verdict in verdicts]),
        "overloads": np.array([len(verdict.overloads) for verdict in verdicts]),
        "error_pu": np.array([verdict.max_voltage_error_pu for verdict in verdicts]),
        "bound": np.array([plan.bound for plan in plans]),
        "infeasible": np.array([plan.infeasible for plan in plans]),
        "battery_prices": np.array([plan.battery_prices for plan in plans]),
        "kva": np.array([plan.kva for plan in plans]),
        "stored_kwh": np.array([p.state.stored_kwh for p in played]),
        "positions": np.array([p.positions for p in played], int),
        "before_positions": np.array([p.instant.positions for p in played], int),
        "service_pu": np.array(
            [
                extreme.reduce([voltages for _, voltages in side])
                for side in (after, before)
                for extreme in (np.fmin, np.fmax)
            ]
        ),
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
    network, readings = job.feeder.network, [p.reading for p in played]
    ours = [np.full(len(network.nodes), np.nan) if p.v_pu is None else p.v_pu for p in plans]
    untouched_pu = [p.instant.before.v_pu for p in played]
    tables = {
        "voltages": large_tables.voltages(network, steps, ours, readings, untouched_pu),
        "branches": large_tables.branches(network, steps, readings),
    }
    return Part(steps, arrays, facts, "\n".join([*lines, ""]), tables)


def _figures(
    problem: Problem, reading: Reading, kw: ndarray, masks: tuple[ndarray, ndarray]
) -> tuple[tuple[float, ...], ndarray]:
    """`FIGURES` and the judged voltages, for a state in which the devices give `kw`."""
    limits, (pv, storage) = problem.limits, masks
    if not reading.converged:
        return (*[np.nan] * (len(FIGURES) - 1), 1.0), np.full(len(limits.voltage), np.nan)
    values, source_kva = limit_values(problem, reading), reading.source_kva
    voltages, pv_kw = values[: len(limits.voltage)], kw[pv].sum()
    return (
        problem.objective.value(reading.losses_kw, source_kva, reading.delivered_kva),
        reading.losses_kw,
        max(problem.network.devices.kw_max[pv].sum() - pv_kw, 0.0),
        source_kva.real,
        source_kva.imag,
        pv_kw,
        kw[storage].sum(),
        *((voltages.min(), voltages.max()) if len(voltages) else (np.nan, np.nan)),
        float((limits.excess(values) > TOLERANCE).any()),
    ), voltages

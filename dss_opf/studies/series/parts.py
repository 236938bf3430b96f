"""The results of some consecutive steps, in the form in which they are sent and kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np
from numpy import ndarray

from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.forecast import Instant
from dss_opf.pipeline.plan import Plan, State, Trial
from dss_opf.problem.coupling.base import Coupling
from dss_opf.studies.binding import binding_rows
from dss_opf.studies.series import large_tables
from dss_opf.studies.series.figures import SHARES, extremes, step_figures
from dss_opf.studies.series.job import Job
from dss_opf.verify.caveats import across_pu, leg_pu

# Violations are all counted, and this many are listed: few of a step, so that one bad step cannot
# fill the list, and few enough of a whole series that the summary does not grow with its length.
LISTED_OF_STEP, LISTED = 5, 100


@dataclass(frozen=True, eq=False)
class Played:
    """One step that OpenDSS has played."""

    step: int
    instant: Instant
    trial: Trial
    positions: list[int]  # of the job's tracked elements
    state: State
    listed_kwh: ndarray  # in the job's listed batteries


@dataclass(frozen=True, eq=False)
class Part:
    """`arrays` have a row a step or are `EXTREMES`, `facts` fit JSON, `tables` are Parquet."""

    steps: range
    arrays: dict[str, ndarray]
    facts: dict[str, Any]
    script: str
    tables: dict[str, bytes]

    def state(self, job: Job) -> State:
        """The state that the last step left."""
        facts = upgraded_facts(job, self)
        carried = {name: np.array(values) for name, values in facts["carried"].items()}
        return State(self.arrays["kva"][-1], facts["positions"], carried)

    def setpoints(self, job: Job) -> Iterator[Setpoints]:
        """Each step's setpoints."""
        names = job.problem.discrete_elements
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
    plans, verdicts = [p.trial.plan for p in played], [p.trial.validation for p in played]
    devices = [p.instant.network.devices for p in played]
    readings = [p.trial.reading for p in played]
    kinds, untouched = devices[0].kind, [p.instant.before for p in played]
    # With live controls, the step's own problem has the devices as those left them. And the
    # hours outside the limits are counted by the limits asked for, whatever is tolerated.
    forecasts = [
        plan.problem
        if plan.problem.network is p.instant.network and job.study.tolerate is None
        else job.problem_at(p.step, p.instant.network, p.instant.before)
        for p, plan in zip(played, plans, strict=True)
    ]
    limits = [problem.limits for problem in forecasts]
    problems = [plan.problem for plan in plans]
    after, after_shares, after_pu = step_figures(job, problems, limits, readings, True)
    before, before_shares, before_pu = step_figures(job, forecasts, limits, untouched, False)
    solved_pu = [
        np.array([each.v_pu if each.converged else np.nan * each.v_pu for each in side])
        for side in (readings, untouched)
    ]
    arrays = {
        "after": after,
        "before": before,
        "after_shares": after_shares,
        "before_shares": before_shares,
        "load_kw": np.array([d.kw for d in devices])[:, kinds == "load"].sum(axis=1),
        "pv_available_kw": np.array([d.kw_max for d in devices])[:, kinds == "pvsystem"].sum(
            axis=1
        ),
        "violations": np.array([len(verdict.violations) for verdict in verdicts]),
        "overloads": np.array([len(verdict.overloads) for verdict in verdicts]),
        "error_pu": np.array([verdict.max_voltage_error_pu for verdict in verdicts]),
        "bound": np.array([plan.proof.bound_at_positions for plan in plans]),
        "bound_anywhere": np.array([plan.proof.bound for plan in plans]),
        "infeasible": np.array([_is_refuted(each.trial) for each in played]),
        **{f"{each.name}_prices": _prices(each, plans) for each in job.couplings},
        "kva": np.array([plan.kva for plan in plans]),
        "positions": np.array([p.positions for p in played], int),
        "before_positions": np.array([p.instant.positions for p in played], int),
        "before_kwh": np.array([p.instant.stored_kwh for p in played]),
        "listed_kva": np.array([_listed_kva(job, plan) for plan in plans]),
        "listed_kwh": np.array([p.listed_kwh for p in played]),
        "service_pu": extremes(after_pu, before_pu),
        "uncovered_pu": extremes(*(across_pu(job.uncovered, v_pu) for v_pu in solved_pu)),
        "leg_pu": extremes(*(leg_pu(job.feeder.network, v_pu) for v_pu in solved_pu)),
    }
    listed = [
        {"step": each.step + 1, **asdict(violation)}
        for each in played
        for violation in each.trial.validation.violations[:LISTED_OF_STEP]
    ]
    units = plans[0].problem.units
    facts = {
        "positions": last.positions,
        "carried": {name: values.tolist() for name, values in last.carried.items()},
        "reasons": [str(v.violations[0]) if v.violations else "" for v in verdicts],
        "violations": listed[:LISTED],
        "binding": [[p.step + 1, *row] for p in played for row in binding_rows(p.trial, job.hours)],
        "why_no_bound": next((plan.proof.reason for plan in plans if plan.proof.reason), ""),
        "notes": [[p.step + 1, note] for p in played for note in p.trial.plan.notes][:LISTED],
        **{
            f"{each.name}_kw": [
                units.kw_min[each.units].tolist(),
                units.kw_max[each.units].tolist(),
            ]
            for each in job.couplings
        },
    }
    lines = [*preamble]
    for each in played:
        lines += [f"! Step {each.step + 1}", *each.trial.script_lines, "Solve"]
    network = job.feeder.network
    ours = [np.full(len(network.nodes), np.nan) if p.v_pu is None else p.v_pu for p in plans]
    untouched_pu = [reading.v_pu for reading in untouched]
    tables = {
        "voltages": large_tables.voltages(network, steps, ours, readings, untouched_pu),
        "branches": large_tables.branches([p.problem.network for p in plans], steps, readings),
    }
    return Part(steps, arrays, facts, "\n".join([*lines, ""]), tables)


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
    blank = np.full((len(arrays["kva"]), len(SHARES)), np.nan)
    arrays = {"after_shares": blank, "before_shares": blank, "before_kwh": blank[:, 0], **arrays}
    if "leg_pu" in arrays:
        return arrays
    shape = len(arrays["kva"]), len(job.listed_batteries)
    kva, kwh = np.full(shape, complex(np.nan, np.nan)), np.full(shape, np.nan)
    kva[:, job.battery_columns] = arrays["kva"][:, job.battery_units]
    kwh[:, job.battery_columns] = arrays["stored_kwh"]
    # It had a bound over all positions only where there were some to choose.
    anywhere = arrays["bound_anywhere" if job.has_positions else "bound"]
    return arrays | {
        "bound_anywhere": anywhere,
        "operations_prices": np.zeros((len(kva), 0)),
        "listed_kva": kva,
        "listed_kwh": kwh,
        "uncovered_pu": np.full((4, len(job.uncovered)), np.nan),
        "leg_pu": np.full((4, len(job.feeder.network.legs)), np.nan),
    }


def upgraded_facts(job: Job, part: Part) -> dict[str, Any]:
    """A part's facts, with the couplings' states gathered from where format 2 kept them."""
    facts = part.facts
    if "carried" in facts:
        return facts
    carried = {
        "battery": part.arrays["stored_kwh"][-1].tolist(),
        "operations": [facts["moved"][name] for name in job.problem.discrete_elements],
    }
    return facts | {"carried": carried, "notes": [], "operations_kw": [[], []]}


def _is_refuted(trial: Trial) -> bool:
    """Whether a step is proved infeasible, and OpenDSS has borne out the problem that was posed."""
    return trial.plan.proof.bound == np.inf and not trial.faults


def _prices(coupling: Coupling, plans: list[Plan]) -> ndarray:
    none = np.zeros(len(coupling.units) + coupling.on_source)
    return np.array([plan.prices.get(coupling.name, none) for plan in plans])

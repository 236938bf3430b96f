"""What a hosting study found at each step of its period."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.notes import Caveat
from dss_opf.opendss.run.replay import Reading
from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.problem.limits.base import TOLERANCE
from dss_opf.problem.problem import Problem
from dss_opf.studies.hosting.capacity import CAP, DEAD, Stop
from dss_opf.studies.hosting.job import HostingJob
from dss_opf.studies.hosting.stepper import Finding
from dss_opf.verify.judge import judge
from dss_opf.verify.verdict import Validation

SIDES = ("export", "import")


@dataclass(frozen=True, eq=False)
class PeriodResults:
    """Each array has a row for each step. `kw` and `stop` are by step, side and sharing site."""

    job: HostingJob
    kw: ndarray
    stop: ndarray  # rows of `stops`
    stops: list[Stop]
    cases: int  # how many mixes of use OpenDSS has confirmed
    loading: ndarray  # the highest in any of them
    # As the feeder stands:
    excess: ndarray
    vmin_pu: ndarray
    vmax_pu: ndarray

    @classmethod
    def of(cls, job: HostingJob, surveyed: list[Finding]) -> PeriodResults:
        """From the findings of `survey_steps`, in order."""
        stops, rows, shape = dict[Stop, int](), [], (job.steps, 2, len(job.sharing))
        for each in surveyed:
            own = np.array([stops.setdefault(Stop(*s), len(stops)) for s in each.facts], int)
            rows.append(own[each.arrays["stop"]])

        def joined(key: str) -> ndarray:
            return np.concatenate([each.arrays[key] for each in surveyed])

        return cls(
            job,
            joined("kw").reshape(shape),
            np.concatenate(rows).reshape(shape),
            list(stops),
            int(joined("cases").sum()),
            *map(joined, ("loading", "excess", "vmin_pu", "vmax_pu")),
        )

    @property
    def worst_step(self) -> int:
        """The step at which the feeder as it stands is furthest past a limit, or nearest to one."""
        return int(self.excess.argmax())

    @property
    def broken(self) -> ndarray:
        """The steps at which the feeder as it stands breaks a limit."""
        return self.excess > TOLERANCE

    @property
    def outside(self) -> int:
        """How many those are."""
        return int(self.broken.sum())

    @property
    def roomy(self) -> ndarray:
        """The steps at which some envelope is above zero."""
        return np.asarray(self.kw.any(axis=(1, 2)))

    @property
    def capped(self) -> ndarray:
        """Which envelopes are only the largest size tried."""
        return np.array([stop == CAP for stop in self.stops], bool)[self.stop]

    def before(self, problem: Problem, reading: Reading) -> Validation:
        """The verdict on the worst step, from its problem and state, with the period's voltages."""
        problem = problem.without_controls()
        idle = replace(reading, delivered_kva=np.zeros(0, complex))
        found = judge(problem, problem.setpoints(idle.delivered_kva, {}), idle, None)
        return replace(found, vmin_pu=float(self.vmin_pu.min()), vmax_pu=float(self.vmax_pu.max()))

    def least_exports(self) -> tuple[ndarray, Stop, int | None]:
        """Each site's lowest export limit, and the stop and the step of the lowest of all."""
        kw = self.kw[:, 0]
        if not kw.size:
            return np.zeros(0), DEAD, None
        least_kw = kw.min(axis=0)
        site = int(np.lexsort((least_kw, self.capped[:, 0].all(axis=0), least_kw == 0))[0])
        step = int(kw[:, site].argmin())
        stop = self.stops[self.stop[step, 0, site]]
        return least_kw, stop, None if stop == CAP else step

    def clock(self) -> pd.DataFrame:
        """Each step's number, OpenDSS's clock at its end, and its start if tables have dates."""
        job, number = self.job, np.arange(self.job.steps)
        columns: dict[str, Any] = {"step": number + 1, "hour": job.clock_hour(number)}
        if start := job.period.study.start:
            columns["time"] = start + pd.to_timedelta(number * 3600 * job.hours, unit="s")
        return pd.DataFrame(columns)

    def table(self) -> pd.DataFrame:
        """A row for each step and sharing site."""
        job, network, count = self.job, self.job.feeder.network, len(self.job.sharing)
        clock = self.clock().iloc[np.repeat(np.arange(job.steps), count)].reset_index(drop=True)

        def texts(values: list[str], rows: ndarray) -> Any:
            return pd.array(np.array(values, object)[rows.ravel()], dtype="str")

        site = np.tile(np.arange(count), job.steps)
        columns: dict[str, Any] = {
            "step": clock.pop("step"),
            "bus": texts([network.buses.name[s.bus] for s in job.sharing], site),
            **{f"{name}_kw": self.kw[:, side].ravel() for side, name in enumerate(SIDES)},
            "nodes": texts([s.nodes(network) for s in job.sharing], site),
            "connection": texts([s.connection for s in job.sharing], site),
            **dict(clock.items()),
        }
        for side, name in enumerate(SIDES):
            for suffix, key in (("", "kind"), ("_element", "element"), ("_bus", "bus")):
                values = [getattr(stop, key) for stop in self.stops]
                columns[f"{name}_limit{suffix}"] = texts(values, self.stop[:, side])
        broken = np.array([stop.already_broken for stop in self.stops], bool)
        columns["already_broken"] = broken[self.stop[:, 0].ravel()]
        return pd.DataFrame({**columns, "loading": np.repeat(self.loading, count)})

    def summary(self) -> dict[str, Any]:
        """The keys `period` and `envelopes` of `summary.json`."""
        job, sides = self.job, {}
        for side, name in enumerate(SIDES):
            total_kw = self.kw[:, side].sum(axis=1)
            kinds = Counter(self.stops[row].kind for row in self.stop[:, side].ravel().tolist())
            sides[name] = {
                "min_total_kw": float(total_kw.min()),
                "max_total_kw": float(total_kw.max()),
                "min_step": int(total_kw.argmin()) + 1,
                "stopped_by": dict(kinds),
            }
        period = {
            "steps": job.steps,
            "step": job.period.study.step,
            "mode": job.period.simulation.mode,
            "hour": job.period.simulation.start_hour,
            "sun": job.sun_source,
            "steps_outside_limits": self.outside,
            "worst_step": self.worst_step + 1,
        }
        closed = int((~self.roomy).sum())
        counts = {"buses": len(job.sharing), "cases": self.cases, "steps_without_room": closed}
        return {"period": period, "envelopes": {**counts, **sides}}

    def notes(self, before: Validation) -> list[str]:
        """On the steps at which the feeder breaks its limits, given the verdict on the worst."""
        study = self.job.study
        if not before.violations:
            return []
        if unsolved := np.flatnonzero(np.isinf(self.excess)).tolist():
            return [
                Caveat(
                    f"As it stands the feeder has no power flow in OpenDSS at {len(unsolved):,} "
                    f"of {self.job.steps:,} steps, first at step {unsolved[0] + 1}, so nothing "
                    "fits then. Look for too much load in its shapes and profiles."
                )
            ]
        told = (
            f"As it stands, with its controls held, the feeder breaks its limits at "
            f"{self.outside:,} of {self.job.steps:,} steps. The worst is step "
            f"{self.worst_step + 1}: {before.violations[0]}"
        )
        if study.tolerate is not None:
            return [f"{told} At each step, those limits may get worse by {study.tolerate:g}."]
        return [Caveat(f"{told} To see the room at those steps, {_easing(study, before)}.")]


def _easing(study: HostingStudy, before: Validation) -> str:
    """The options that open the steps which are outside their limits."""
    # To the next hundredth, with at least the room that the --tolerate below would give.
    low, high = np.floor(100 * before.vmin_pu - 0.5), np.ceil(100 * before.vmax_pu + 0.5)
    flags = [f"--vmin {low / 100:g}"] * (before.vmin_pu < study.vmin)
    flags += [f"--vmax {high / 100:g}"] * (before.vmax_pu > study.vmax)
    tolerate = "--tolerate 0.005, which eases only what is broken and may leave little"
    if not flags or study.buses or {found.kind for found in before.violations} - {"vmin", "vmax"}:
        return f"widen the limits, or give {tolerate}"
    return (
        f"give {' '.join(flags)}, since the voltages run from {before.vmin_pu:.4f} to "
        f"{before.vmax_pu:.4f} pu; or {tolerate}"
    )

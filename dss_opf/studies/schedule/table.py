"""A schedule in a table."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from dss_opf.errors import listing
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.notes import Caveat
from dss_opf.opendss.run.schedule_playback import SchedulePlayback, TablePlayback, open_schedule
from dss_opf.problem.series import SeriesStudy, duration
from dss_opf.problem.setpoint_table import schedule_of
from dss_opf.problem.violation import Violation
from dss_opf.studies.schedule.given import GivenSchedule, each_once, job_for
from dss_opf.tables.table import Table
from dss_opf.verify.screening import applicable, completed


class TableSchedule(GivenSchedule):
    """Rows in any order. A row holds for its own step, and a position until the next."""

    def __init__(self, feeder: Feeder, study: SeriesStudy, table: Table) -> None:
        network, self.files = feeder.network, (Path(table.name),) * table.is_file
        steps, rows = schedule_of(table)
        order = np.argsort(steps, kind="stable")
        steps, rows = steps[order] - 1, rows.take(order)
        usable = np.ones(len(rows), bool)
        self._faults: dict[int, list[Violation]] = {}
        for start, stop in pairwise([*np.unique(steps, return_index=True)[1], len(rows)]):
            usable[start:stop], faults = applicable(network, rows.take(np.arange(start, stop)))
            if faults:
                self._faults[int(steps[start])] = faults
        rows = rows.take(usable)
        self._steps, self._rows = steps[usable], replace(rows, leg=completed(network, rows).leg)
        self.named = each_once(self._rows)
        self.job = job = job_for(feeder, study, self.named)
        last = int(steps[-1]) + 1 if len(steps) else 0
        if last > job.steps:
            raise table.error(
                int(order[-1]),
                f"step {last:,} is past the period, which has {self._period()}. "
                f"{self._to_fit(study, last)}",
            )
        names, counts = np.unique(self._rows.element[self._rows.leg <= 1], return_counts=True)
        self._at_times = names[counts < job.steps].tolist()
        self.job = replace(job, notes=(*job.notes, *table.notes, *self._notes(study, table, last)))

    def _period(self) -> str:
        steps = self.job.steps
        return f"{steps:,} step{'s' * (steps > 1)} of {self.job.study.step}"

    def _to_fit(self, study: SeriesStudy, last: int) -> str:
        """How to make a period of `last` steps."""
        step_s = self.job.simulation.step_s * self.job.steps / last
        remedy = f"Give --steps {last}"
        if study.step is None and study.steps is None:
            usual = step_s % 60 == 0 and (3600 % step_s == 0 or step_s % 3600 == 0)
            remedy += (
                f", or --step {duration(step_s)} if the table's steps fill that period"
                if usual
                else ", or --step if the table's steps have another length"
            )
        return f"{remedy}."

    def _notes(self, study: SeriesStudy, table: Table, last: int) -> list[str]:
        notes: list[str] = []
        if 0 < last < self.job.steps and study.steps is None:
            words = f"ends at step {last:,}, but {self._period()} were played. "
            notes.append(Caveat(table.about(words + self._to_fit(study, last))))
        discrete = self.job.feeder.network.discrete
        if devices := [name for name in self._at_times if name not in discrete]:
            notes.append(f"At steps with no row, these do as the script says: {listing(devices)}.")
        if held := [name for name in self._at_times if name in discrete]:
            how = "are left to their own controls" if self.job.simulation.live else "stay put"
            notes.append(f"At steps with no row, these {how}: {listing(held)}.")
        return notes

    def at(self, step: int, network: Network) -> tuple[Setpoints, list[Violation]]:
        rows = self._rows.take(np.arange(*np.searchsorted(self._steps, [step, step + 1])))
        return completed(network, rows), self._faults.get(step, [])

    def opened(self, devices: Setpoints) -> AbstractContextManager[SchedulePlayback]:
        job, always = self.job, set(self.named.element).difference(self._at_times)
        start_kwh = dict(zip(job.batteries.name, job.batteries.start_kwh.tolist(), strict=True))
        at_times = frozenset(devices.element) - always
        return open_schedule(
            job.feeder, TablePlayback, job.simulation, devices, at_times, start_kwh
        )

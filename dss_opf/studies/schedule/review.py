"""Have a schedule played, and hold the verdict on it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from dss_opf.network.feeder import Feeder
from dss_opf.notes import Caveat
from dss_opf.pipeline.stages import Stages, one_thread
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.violation import Violation
from dss_opf.studies.schedule.given import GivenSchedule
from dss_opf.studies.schedule.origin import other_options
from dss_opf.studies.schedule.runner import ScheduleRunner
from dss_opf.studies.series.outcome import SeriesOutcome
from dss_opf.studies.series.parts import Store
from dss_opf.studies.series.run import STAGE
from dss_opf.studies.series.solve_command import SolveCommands
from dss_opf.studies.series.totals import conclude
from dss_opf.studies.validation import HELD, NOTHING_SET
from dss_opf.verify.status import Proof

_NO_BOUND = "There is no lower bound: the schedule was judged, not optimised."
_OVERRUN = (
    "{} It has no setpoint then, and OpenDSS lets its own dispatch finish the step, so the totals "
    "count energy that is not there."
)


@dataclass(frozen=True, eq=False)
class ScheduleReview(SeriesOutcome):
    """What `validate` found of a schedule: a series without a bound, and a verdict's figures."""

    violations: tuple[Violation, ...] = field(repr=False)  # one for each kind and place
    overloads: tuple[Violation, ...] = field(repr=False)
    _violation_table: pd.DataFrame = field(repr=False)
    _given: GivenSchedule = field(repr=False)
    _given_study: SeriesStudy = field(repr=False)
    _series_options: dict[str, Any] = field(repr=False)  # of the series that made the schedule

    @property
    def _study(self) -> SeriesStudy:
        return self._given_study

    @property
    def _commands(self) -> SolveCommands:
        return SolveCommands(replace(self._job, study=self._study), self._study_file)

    @property
    def _files(self) -> tuple[Path, ...]:
        return self._given.files

    @property
    def feeder(self) -> Feeder:
        """The feeder that was studied. Its notes are the verdict's, as for an instant."""
        return replace(self._job.feeder, notes=self.notes)

    @property
    def passed(self) -> bool:
        """Whether every step passed."""
        return self.validation.passed

    @property
    def max_voltage_error_pu(self) -> float:
        """The largest difference between our own power flow and OpenDSS."""
        return self.validation.max_voltage_error_pu

    vmin_pu = property(lambda self: self.totals["vmin_pu"], doc="The lowest at any step.")
    vmax_pu = property(lambda self: self.totals["vmax_pu"], doc="The highest at any step.")
    losses_kw = property(lambda self: float(self.steps.losses_kw.mean()), doc="The mean.")
    curtailed_kw = property(lambda self: float(self.steps.curtailed_kw.mean()), doc="The mean.")
    source_kw = property(lambda self: float(self.steps.source_kw.mean()), doc="The mean.")
    source_kvar = property(lambda self: float(self.steps.source_kvar.mean()), doc="The mean.")

    def _script_parts(self) -> Iterator[str]:
        raise AttributeError("A verdict has no script. Its `setpoints` are what was played.")

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        summary: dict[str, Any] = super().summary() | {"command": "validate", "passed": self.passed}
        summary["validation"] |= {
            "violations": [*map(asdict, self.violations)],
            "overloads": [*map(asdict, self.overloads)],
        }
        summary["options"]["min_load_share"] = self._job.study.min_load_share
        return summary | {"series_options": self._series_options}


def review_schedule(
    schedule: GivenSchedule,
    study: SeriesStudy,
    made_with: dict[str, Any],
    store: Store,
    stages: Stages,
) -> ScheduleReview:
    """OpenDSS's verdict on every step. `made_with` are the options of a series that wrote it."""
    job, progress = schedule.job, stages.progress or (lambda *_: None)
    progress(STAGE, 0, job.steps)
    with one_thread(), closing(ScheduleRunner(schedule)) as runner:
        for part in runner.parts(lambda done: progress(STAGE, done, job.steps)):
            store.put(part)
    # The job's are posed so that only the schedule's elements move.
    own = {name: getattr(study, name) for name in ("control", "elements", "min_load_share")}
    study = job.study.model_copy(update=own)
    notes = other_options(made_with, study)
    notes += [Caveat(_OVERRUN.format(each)) for each in runner.overruns.violations()]
    notes += [NOTHING_SET] * (not len(schedule.named))
    notes += [HELD] * (job.has_own_controls and not job.simulation.live)
    found = conclude(job, store, notes, stages.seconds, Proof(), progress=stages.progress)
    violations = runner.violations.violations()
    validation = replace(found.validation, violations=violations)
    reason = _NO_BOUND if validation.passed else found.reason
    found = replace(found, validation=validation, reason=reason)
    return ScheduleReview(
        **vars(found),
        violations=violations,
        overloads=runner.overloads.violations(),
        _violation_table=runner.violations.to_frame(),
        _given=schedule,
        _given_study=study,
        _series_options=made_with,
    )

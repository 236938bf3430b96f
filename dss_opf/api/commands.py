"""The function of each command."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from dss_opf.api.results import (
    HostingResult,
    Overview,
    Result,
    ScheduleVerdict,
    SeriesResult,
    Verdict,
)
from dss_opf.pipeline.stages import Progress, Stages
from dss_opf.problem.hosting_study import HostingStudy, asking_for_a_period
from dss_opf.problem.keywords import keywords_of, validation_keywords, with_keywords
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import Study
from dss_opf.report import schedule_report
from dss_opf.report.folder import OutputFolder
from dss_opf.report.hosting_files import FindingFolder
from dss_opf.report.lock import claimed
from dss_opf.report.series_files import PartFolder
from dss_opf.studies.hosting.job import prepare_hosting_job
from dss_opf.studies.hosting.period import host_period
from dss_opf.studies.hosting.study import host_study
from dss_opf.studies.inputs import FeederLike, PathLike, read, read_for, study_for
from dss_opf.studies.inspection import inspect_feeder
from dss_opf.studies.schedule.reading import is_schedule, made_with, read_schedule
from dss_opf.studies.schedule.review import review_schedule
from dss_opf.studies.series.job import prepare_job
from dss_opf.studies.series.run import run_series
from dss_opf.studies.solve import solve_study
from dss_opf.studies.validation import open_setpoints, validate_setpoints


@with_keywords(keywords_of(Study, "solve"))
def solve(
    feeder: FeederLike,
    *,
    study: PathLike | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Find optimal setpoints, have OpenDSS confirm them, and bound their distance from the optimum.

    Limits that cannot be met raise nothing, so look at the result's `status` before its
    `setpoints`. Bad input raises `InputError`.
    """
    settings, stages = study_for(Study, feeder, study, options), Stages(progress)
    with stages("import"):
        imported = read_for(feeder, settings)
    return Result(**vars(solve_study(imported, settings, stages)))


@with_keywords(keywords_of(SeriesStudy, "series"))
def series(
    feeder: FeederLike,
    *,
    study: PathLike | None = None,
    out: PathLike | None = None,
    restart: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> SeriesResult:
    """Optimise `steps` steps of length `step`, and have OpenDSS play and confirm each.

    The circuit's LoadShapes are played, or `profiles` in their place. Batteries, limits on
    operations and a demand charge tie the steps together, and are planned ahead. A script that
    gives `workers` must make its call under `if __name__ == "__main__":`.
    """
    with claimed(out):
        result = _series(feeder, study, out, restart, progress, options)
        if out is not None:
            result._write(out)
    return result


def _series(
    feeder: FeederLike,
    study: PathLike | None,
    out: PathLike | None,
    restart: bool,
    progress: Progress | None,
    options: dict[str, Any],
) -> SeriesResult:
    settings, stages = study_for(SeriesStudy, feeder, study, options), Stages(progress)
    with stages("import"):
        job = prepare_job(read_for(feeder, settings), settings)
    store = PartFolder(job, out, restart)
    outcome = run_series(job, store, lambda other: PartFolder(other, None, False), stages)
    return SeriesResult(**vars(replace(outcome, _study_file=_absolute(study))))


def _absolute(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path).absolute()


@with_keywords(validation_keywords())
def validate(
    feeder: FeederLike,
    setpoints: PathLike | pd.DataFrame,
    *,
    study: PathLike | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Verdict | ScheduleVerdict:
    """OpenDSS's verdict on anybody's setpoints, under the limits that the options give.

    A table has the columns of a result's `setpoints`: `element`, and any of `kw`, `kvar`,
    `position` and `leg`. One with a column `step`, or a script that solves step after step, is a
    schedule, and gets a `ScheduleVerdict`, which has the totals and tables of a series too.
    """
    return _validate(feeder, setpoints, study, None, progress, options)


def _validate(
    feeder: FeederLike,
    setpoints: PathLike | pd.DataFrame,
    study: PathLike | None,
    out: PathLike | None,
    progress: Progress | None,
    options: dict[str, Any],
) -> Verdict | ScheduleVerdict:
    shared = {name: value for name, value in options.items() if name in Study.model_fields}
    decimal = study_for(Study, feeder, study, shared).decimal
    given, stages = open_setpoints(setpoints, decimal), Stages(progress)
    if not is_schedule(given, options):
        settings = study_for(Study, feeder, study, options)
        return Verdict(**vars(validate_setpoints(read_for(feeder, settings), given, settings)))
    if out is not None:
        OutputFolder(Path(out)).check(schedule_report.FILES)
    with stages("import"):
        schedule, asked = read_schedule(feeder, given, study, options)
    store = PartFolder(schedule.job, None, False)
    review = review_schedule(schedule, asked, made_with(given), store, stages)
    return ScheduleVerdict(**vars(replace(review, _study_file=_absolute(study))))


@with_keywords(
    keywords_of(HostingStudy, "hosting", unused="groups", refused="constraints extra_cost")
)
def hosting(
    feeder: FeederLike,
    *,
    study: PathLike | None = None,
    out: PathLike | None = None,
    restart: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> HostingResult:
    """How much more PV fits at each bus alone, and what all of them may export at once.

    `at` lists the buses; without it, all are studied. With `steps`, `step`, `profiles` or `period`
    the figures hold through a period, and the result has `envelopes`.
    """
    with claimed(out):
        result = _hosting(feeder, study, out, restart, progress, options)
        if out is not None:
            result._write(out)
    return result


def _hosting(
    feeder: FeederLike,
    study: PathLike | None,
    out: PathLike | None,
    restart: bool,
    progress: Progress | None,
    options: dict[str, Any],
) -> HostingResult:
    settings = study_for(HostingStudy, feeder, study, asking_for_a_period(options))
    stages = Stages(progress)
    with stages("import"):
        imported = read_for(feeder, settings.as_series() if settings.period else settings)
        job = prepare_hosting_job(imported, settings) if settings.period else None
    if job is None:
        return HostingResult(**vars(host_study(imported, settings, stages)))
    store = None if out is None else FindingFolder(job, out, restart)
    return HostingResult(**vars(host_period(job, store, stages)))


def inspect(feeder: FeederLike) -> Overview:
    """What a feeder holds, and how well our power flow agrees with OpenDSS's.

    `feeder` is a `Feeder`, the path of an OpenDSS script, or the name of a bundled model.
    """
    return Overview(**vars(inspect_feeder(read(feeder))))

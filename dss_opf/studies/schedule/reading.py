"""Tell a schedule from the setpoints of one instant, and read it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from dss_opf.errors import InputError
from dss_opf.opendss.script.prepared import Script
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.setpoint_table import step_count
from dss_opf.problem.validation_options import PLANNING_OPTIONS, SCHEDULE_OPTIONS
from dss_opf.studies.inputs import FeederLike, PathLike, read_for, study_for
from dss_opf.studies.schedule.given import GivenSchedule
from dss_opf.studies.schedule.origin import PERIOD, series_options
from dss_opf.studies.schedule.script import ScriptSchedule
from dss_opf.studies.schedule.table import TableSchedule
from dss_opf.tables.table import Table


def made_with(given: Table | Script) -> dict[str, Any]:
    """The options of the series that wrote some setpoints, where its folder tells."""
    if isinstance(given, Script):
        return series_options(given.path)
    return series_options(Path(given.name)) if given.is_file else {}


def is_schedule(given: Table | Script, options: dict[str, Any]) -> bool:
    """Whether setpoints are for a period. The rows of one step alone are for an instant."""
    asked = [name for name in SCHEDULE_OPTIONS if options.get(name) is not None]
    if isinstance(given, Script):
        if given.facts.leaves_snapshot and not given.facts.clock_stands:
            return True
        name, remedy = str(given.path), "Begin it with Set Mode=daily, and Solve each step"
    elif (steps := step_count(given)) is not None:
        return steps != 1 or bool(asked) or made_with(given).get("steps") == 1
    else:
        name, remedy = given.name, "Give it a column 'step'"
    for flag in (f"--{option.replace('_', '-')}" for option in asked):
        raise InputError(
            f"{name} is for one instant, and {flag} for a schedule. {remedy}, or leave out {flag}."
        )
    return False


def read_schedule(
    feeder: FeederLike, given: Table | Script, file: PathLike | None, options: dict[str, Any]
) -> tuple[GivenSchedule, SeriesStudy]:
    """The schedule and its study. `options` come first, then what it says itself, then `file`."""
    stated = {name: value for name, value in options.items() if value is not None}
    series = made_with(given) if isinstance(given, Table) else {}
    period = {name: series[name] for name in PERIOD if name in series}
    study = study_for(SeriesStudy, feeder, file, period | stated)
    unplanned = {name: SeriesStudy.model_fields[name].default for name in PLANNING_OPTIONS}
    study = study.model_copy(update=unplanned | {"control": study.control})
    imported = read_for(feeder, study)
    if isinstance(given, Script):
        return ScriptSchedule(imported, study, given.path, stated), study
    return TableSchedule(imported, study, given), study

"""A schedule as it was given, in a table or in a script, and the job that plays it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from dss_opf.errors import InputError
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.opendss.run.schedule_playback import SchedulePlayback
from dss_opf.problem.controls import control_of
from dss_opf.problem.problem import build_problem, chosen_options
from dss_opf.problem.problem_notes import option_notes, problem_notes
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import CONTROLS, ElementOptions
from dss_opf.problem.violation import Violation
from dss_opf.studies.series.job import Job, prepare_job
from dss_opf.studies.validation import shedding_freely

_NOT_OPTIMISED = "The prices are reported but not optimised for"


class GivenSchedule(ABC):
    """Setpoints step by step. Steps count from 0 here."""

    job: Job
    named: Setpoints  # a row for each element or leg that is ever set
    files: tuple[Path, ...]  # that it was read from

    @abstractmethod
    def at(self, step: int, network: Network) -> tuple[Any, list[Violation]]:
        """What the playback takes for a step, and the faults of what it cannot be given."""

    @abstractmethod
    def opened(self, devices: Setpoints) -> AbstractContextManager[SchedulePlayback]:
        """A circuit that plays it, and reads these devices."""


def each_once(setpoints: Setpoints) -> Setpoints:
    """The first row of each element or leg."""
    keys = pd.MultiIndex.from_arrays([setpoints.element, setpoints.leg])
    return setpoints.take(~keys.duplicated())


def job_for(feeder: Feeder, study: SeriesStudy, named: Setpoints) -> Job:
    """The series in which just those elements move that a schedule is judged by."""
    by_leg = set(named.element[named.leg > 0])
    for name in sorted(by_leg.intersection(named.element[named.leg == 0])):
        raise InputError(
            f"{name} has rows by leg at some steps, and one row at others. Keep to one form.",
            element=name,
        )
    posed = _moving_only(feeder.network, shedding_freely(study), named)
    # Nothing is planned, so no horizon is to be chosen.
    stepwise = posed.model_copy(update={"horizon": 1})
    job = prepare_job(feeder, stepwise)
    posed, stepwise = (each.with_functions_of(job.study) for each in (posed, stepwise))
    # What is said of the choice of setpoints does not concern those that were given.
    unwanted = problem_notes(build_problem(feeder.network, posed), stepwise)
    notes = [n for n in job.notes if n not in unwanted and not n.startswith(_NOT_OPTIMISED)]
    unplanned = job.study.model_copy(update={"horizon": None, "advance": None})
    posed = posed.model_copy(update={"min_load_share": study.min_load_share})
    return replace(job, study=unplanned, notes=(*notes, *option_notes(job.problem, posed)))


def _moving_only(network: Network, study: SeriesStudy, named: Setpoints) -> SeriesStudy:
    problem = build_problem(network, study.without_functions(), named)
    chosen = chosen_options(network, study)
    moving = {*problem.units.element, *problem.discrete_elements}
    kinds, by_leg = set(map(control_of, moving)), set(problem.units.element[problem.units.leg > 0])
    # A table is what makes a control of an element that is none by default.
    unusual = {*network.devices.name[network.floating], *network.discrete}
    elements = dict(study.elements)
    for name in (*network.device_row, *network.discrete):
        own = chosen.get(name, ElementOptions())
        if name not in moving and control_of(name) in kinds:
            change = {"exclude": True}
        elif name in moving and own.per_leg != (name in by_leg):
            change = {"per_leg": name in by_leg}
        elif name in moving and name in unusual:
            change = {}
        else:
            continue
        # The last table overrides the others.
        elements[name] = elements.pop(name, ElementOptions()).model_copy(update=change)
    control = tuple(word for word in CONTROLS if word in kinds)
    return study.model_copy(update={"control": control, "elements": elements})

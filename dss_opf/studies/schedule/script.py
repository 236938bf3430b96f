"""A schedule in a script that solves step after step."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dss_opf.errors import InputError
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.setpoints import Setpoints
from dss_opf.notes import Caveat
from dss_opf.opendss.run.commands import stood_for
from dss_opf.opendss.run.orders import ScriptStep, read_orders
from dss_opf.opendss.run.process import call
from dss_opf.opendss.run.profiles import Profile
from dss_opf.opendss.run.replay import open_replay
from dss_opf.opendss.run.schedule_playback import (
    SchedulePlayback,
    ScriptPlayback,
    as_it_stands,
    open_schedule,
    profiles_in,
)
from dss_opf.opendss.script.schedule import SteppedScript, prepare_steps
from dss_opf.problem.series import SeriesStudy, duration
from dss_opf.problem.violation import Violation
from dss_opf.studies.schedule.given import GivenSchedule, job_for
from dss_opf.verify.screening import applicable

_FROZEN_HERE = (
    "The script does not switch the feeder's own controls off, so in plain OpenDSS they may act. "
    "To judge that, add --local-controls live."
)


class ScriptSchedule(GivenSchedule):
    """The script says what the period is. Of the study's options, those `stated` must agree."""

    def __init__(
        self, feeder: Feeder, study: SeriesStudy, path: Path, stated: Collection[str]
    ) -> None:
        with open_replay(feeder) as replay:
            done, governed = call(replay, as_it_stands)
        stepped = prepare_steps(path, done)
        study, self.files = _with_period(study, stepped, stated), stepped.script.files
        self._script = replace(stepped.script, blocks=(), notes=())
        live = study.local_controls == "live"
        self._steps = read_orders(stepped, feeder.network, governed, live)
        devices = dict.fromkeys(stood_for(name) for step in self._steps for name in step.orders)
        moved = {name: feeder.network.discrete[name].position for name in self._moved()}
        self.named = Setpoints.of(
            np.array([name for name, _ in devices], object),
            np.array([leg for _, leg in devices], int),
            np.zeros(len(devices), complex),
            moved,
        )
        for found in applicable(feeder.network, self.named.powers)[1]:
            raise self._refusal(f"has stand-ins for {found.element} that are not its legs.")
        job = job_for(feeder, study, self.named)
        notes = [*job.notes, *(n for n in stepped.script.notes if isinstance(n, Caveat))]
        if unplayed := stepped.script.blocks[stepped.ends[-1] :]:
            words = "this comes after the last step's Solve, so it is not played."
            notes.append(Caveat(f"{unplayed[0].start.short}: {words}"))
        if job.has_own_controls and not (live or stepped.control_modes):
            notes.append(Caveat(_FROZEN_HERE))
        if profiles := profiles_in(stepped.profile_lines):
            if study.profiles is not None and not _alike(profiles, job.simulation.profiles):
                raise self._refusal("brings other profiles than --profiles. Leave that out.")
            job = replace(job, simulation=replace(job.simulation, profiles=profiles))
        self.job = replace(job, notes=tuple(notes))

    def _moved(self) -> list[str]:
        return [name for step in self._steps for name in step.moved]

    def _refusal(self, words: str) -> InputError:
        return InputError(f"{self._script.path} {words}", file=str(self._script.path))

    def at(self, step: int, network: Network) -> tuple[ScriptStep, list[Violation]]:
        return self._steps[step], []

    def opened(self, devices: Setpoints) -> AbstractContextManager[SchedulePlayback]:
        job = self.job
        return open_schedule(job.feeder, ScriptPlayback, job.simulation, devices, self._script)


def _with_period(
    study: SeriesStudy, stepped: SteppedScript, stated: Collection[str]
) -> SeriesStudy:
    said: dict[str, Any] = {
        "steps": len(stepped.ends),
        "step": duration(stepped.step_s),
        "mode": stepped.mode,
    }
    # Tables take their first row unless an hour is given, even 0.
    if not math.isclose(stepped.start_hour, study.hour or 0, abs_tol=1e-7):
        said["hour"] = stepped.start_hour
    if "static" in stepped.control_modes:
        said["local_controls"] = "live"
    for name, value in said.items():
        if name in stated and getattr(study, name) != value:
            flag, path = f"--{name.replace('_', '-')}", stepped.script.path
            raise InputError(
                f"{path} is written for {flag} {value}, not {getattr(study, name)}. "
                f"Leave out {flag}, and the script's own is taken.",
                file=str(path),
            )
    return study.model_copy(update=said)


def _alike(first: Mapping[str, Profile], second: Mapping[str, Profile]) -> bool:
    pairs = zip(first.values(), second.values(), strict=False)
    return len(first) == len(second) and all(
        set(a.elements) == set(b.elements)
        and (a.actual, a.values.shape) == (b.actual, b.values.shape)
        and np.allclose(a.values, b.values, rtol=1e-9, atol=0)
        for a, b in pairs
    )

"""From what a user names to a feeder and a study."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import dss_models
from dss_opf.errors import InputError, did_you_mean
from dss_opf.network.feeder import Feeder
from dss_opf.notes import Caveat
from dss_opf.opendss.importer import import_feeder, import_session, import_text
from dss_opf.opendss.run import process
from dss_opf.opendss.script.prepared import SESSION_NAME, prepare
from dss_opf.problem.series import SeriesStudy
from dss_opf.problem.study import AnyStudy, Study
from dss_opf.problem.study_file import load_study
from dss_opf.text import for_terminal

FeederLike = Feeder | str | os.PathLike[str]
PathLike = str | os.PathLike[str]
_SCRIPT = re.compile(r"(?i)\S\s*\n\s*\S|^\s*(new\s+(object=)?circuit\.|(redirect|compile)\s)")


def _bundled(feeder: PathLike) -> str | None:
    """The bundled model that a name stands for. A file of that name comes first."""
    name = os.fspath(feeder).lower()
    return name if name in dss_models.names() and not os.path.isfile(feeder) else None


def read(feeder: FeederLike) -> Feeder:
    """Import an OpenDSS script by its path, or a bundled model by its name, as a `Feeder`."""
    return _read(feeder, {})


def from_script(text: str | Iterable[str], *, folder: PathLike | None = None) -> Feeder:
    """Import an OpenDSS script that is held in a string, or in a list of lines, as a `Feeder`.

    It is read as a file in `folder` would be, so that is where `Redirect` and `file=` look. The
    default is the working folder. An `InputError` names and quotes the line that is wrong.
    """
    process.start()
    return import_text(text, folder)


def from_opendss(dss: Any) -> Feeder:
    """Copy the circuit in your own OpenDSS session, as it stands now, into a `Feeder`.

    `dss` is the module `opendssdirect`, a context of it, or DSS-Python's `DSS`. The copy has every
    edit, by command or through the API, and the state of taps, capacitors, switches and batteries.
    In the daily or yearly mode it is at the hour of the session's clock. The session is left as it
    was, and what you do to it later does not reach the feeder.

    Solve the circuit after your last edit: the copy must have the session's voltages, or else an
    `InputError` says where they differ.
    """
    process.start()
    return import_session(dss)


def read_for(feeder: FeederLike, study: Study) -> Feeder:
    """The feeder at the study's hour, and with its source at the study's voltage, if it has any."""
    settings: dict[str, Any] = {}
    if study.source_pu is not None:
        settings["source_pu"] = study.vmax if study.source_pu == "vmax" else study.source_pu
    if isinstance(study, SeriesStudy):
        settings["instant"] = None  # A series runs the clock itself.
    elif study.hour is not None:
        settings["instant"] = study.hour, study.mode
    return _read(feeder, settings)


def _read(feeder: FeederLike, settings: dict[str, Any]) -> Feeder:
    if isinstance(feeder, Feeder):
        if all(getattr(feeder.script, key) == value for key, value in settings.items()):
            return feeder
        return replace(import_feeder(replace(feeder.script, **settings)), study=feeder.study)
    if not isinstance(feeder, str | os.PathLike):
        raise InputError(
            f"A feeder is a path, a name or a Feeder, not a {type(feeder).__name__}. "
            "For a circuit in memory, use from_script or from_opendss."
        )
    if isinstance(feeder, str) and _SCRIPT.search(feeder) and not os.path.exists(feeder):
        raise InputError("This is the text of a script, not its path. Give it to from_script.")
    path, study = Path(feeder), None
    if name := _bundled(feeder):
        path, study = dss_models.script_path(name), str(dss_models.study_path(name))
    elif not path.suffix and len(path.parts) == 1 and not os.path.exists(path):
        raise InputError(
            f"{path}: no such file or bundled model.{did_you_mean(path.name, dss_models.names())} "
            f"Give the path of a .dss file, or one of: {', '.join(dss_models.names())}.",
            file=str(path),
        )
    process.start()
    return replace(import_feeder(replace(prepare(path), **settings)), study=study)


def study_for(
    kind: type[AnyStudy], feeder: FeederLike, file: PathLike | None, options: dict[str, Any]
) -> AnyStudy:
    """The options over the study file: the one given, or else a bundled model's own."""
    if file is None and isinstance(feeder, Feeder):
        file = feeder.study
    elif file is None and isinstance(feeder, str | os.PathLike) and (name := _bundled(feeder)):
        file = dss_models.study_path(name)
    return load_study(kind, None if file is None else Path(file), options)


def feeder_notes(feeder: Feeder, study: Study) -> list[str]:
    """The feeder's notes, and one on a clock that its script sets but the study does not follow."""
    facts, notes = feeder.script.facts, list(feeder.notes)
    in_series = isinstance(study, SeriesStudy)
    if feeder.script.instant or study.hour is not None or (in_series and facts.clock_hour == 0):
        return notes
    if facts.clock:
        hour = "H" if facts.clock_hour is None else f"{facts.clock_hour:g}"
        place = "The OpenDSS session" if facts.clock.file == SESSION_NAME else facts.clock.short
        what = (
            f"the series begins at hour 0. To begin there, add --hour {hour}."
            if in_series
            else "this is the snapshot, which takes no notice of shapes. For that instant, give "
            f"solve --hour {hour}; a Solve in the script would first add one step."
        )
        notes.append(Caveat(for_terminal(f"{place} sets the clock, but {what}")))
    elif facts.leaves_snapshot and not in_series:
        notes.append("This is the snapshot. For an instant of the shapes, give solve --hour.")
    return notes

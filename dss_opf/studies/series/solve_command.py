"""The `dss-opf solve` command that studies one step of a series."""

from __future__ import annotations

import os
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dss_opf.errors import InputError, listing
from dss_opf.opendss.run.clock import clock_options
from dss_opf.problem.controls import control_of
from dss_opf.problem.study import Study
from dss_opf.problem.user_terms import USER_FUNCTIONS
from dss_opf.studies.inputs import study_for
from dss_opf.studies.series.job import Job


class SolveCommands:
    """Commands for this folder and this system's shell. If there can be none, `why_none` says why.

    `study_file` is the one that the series was given, if that is known.
    """

    def __init__(self, job: Job, study_file: Path | None) -> None:
        self._job, feeder, self.why_none = job, job.feeder, ""
        if feeder.script.in_memory:
            mode = job.simulation.mode
            self.why_none = (
                f"the feeder is in memory; in Python, give solve hour= and mode={mode!r}"
            )
            return
        bundled = feeder.study and not os.path.isfile(feeder.script.path.stem)
        self._feeder = feeder.script.path.stem if bundled else _from_here(feeder.script.path)
        if study_file is None and feeder.study and not bundled:
            study_file = Path(feeder.study)
        self._file = ["--study", _from_here(study_file)] if study_file else []
        try:
            # What the command would be told without any flag.
            self._unflagged = study_for(Study, feeder, study_file, {})
        except InputError:
            self.why_none = "the study file no longer serves dss-opf solve"
            return
        if job.simulation.profiles:
            self.why_none = "dss-opf solve follows the circuit's own shapes, and not --profiles"
        elif unsaid := [name for name, value in self._options(0) if not _has_flag(name, value)]:
            self.why_none = f"no flag can give this study's {listing(unsaid)}"

    def at(self, step: int) -> str | None:
        """The command for a step, which counts from 0."""
        if self.why_none:
            return None
        job = self._job
        words = ["dss-opf", "solve", self._feeder, "--hour", _hour(job.clock_hour(step))]
        words += ["--mode", job.simulation.mode, *self._file]
        for name, value in self._options(step):
            words += _flag(name.replace("_", "-"), value)
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)

    def _options(self, step: int) -> Iterator[tuple[str, Any]]:
        """The options of that step which the command would not have unless told."""
        job, unflagged = self._job, self._unflagged
        options = {name: getattr(job.study, name) for name in Study.model_fields}
        options["source_pu"] = job.study.source_pu or job.feeder.script.source_pu
        for name, prices in (("price", job.prices), ("export_price", job.export_prices)):
            if job.study.objective != "cost":
                del options[name]  # A series only reports the bill then.
            elif prices is not None:
                options[name] = float(prices[step])
        # Only a series controls batteries by default, which makes no difference without any.
        if "storage" not in map(control_of, job.feeder.network.devices.name):
            options["control"] = tuple(name for name in options["control"] if name != "storage")
        for name, value in options.items():
            flag: Any = Study.model_fields[name].json_schema_extra
            needless = name in ("hour", "mode") or (flag and "solve" in flag["not_in"])
            if (name in USER_FUNCTIONS or not needless) and value != getattr(unflagged, name):
                yield name, value


def _has_flag(name: str, value: Any) -> bool:
    declared = Study.model_fields[name].json_schema_extra is not None
    return value is not None and declared and name not in USER_FUNCTIONS


def _flag(word: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [f"--{word}" if value else f"--no-{word}"]
    if isinstance(value, tuple):
        return [f"--{word}", ",".join(value) or "none"]
    return [f"--{word}", f"{value:.15g}" if isinstance(value, float) else str(value)]


def _hour(hour: float) -> str:
    """The fewest digits that set the same clock: a hair less may take a shape's other point."""
    shown = (f"{hour:.{decimals}f}" for decimals in range(13))
    return next((h for h in shown if clock_options(float(h)) == clock_options(hour)), repr(hour))


def _from_here(path: Path) -> str:
    """A path from the working folder if it lies below that, and never one to take for a flag."""
    with suppress(ValueError, OSError):
        path = path.relative_to(Path.cwd())
    return os.path.join(os.curdir, path) if str(path).startswith("-") else str(path)

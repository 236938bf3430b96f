"""The files of a time series: its parts as they are finished, and the tables at its end."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dss_opf import text
from dss_opf.problem.series import SeriesStudy
from dss_opf.report.csv_text import csv_bytes
from dss_opf.report.files import COMMON_FILES, held_inputs, json_text
from dss_opf.report.folder import OutputFolder
from dss_opf.report.resumable import RUN, ResumableFolder, pack, unpack
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.large_tables import NAMES
from dss_opf.studies.series.outcome import SeriesOutcome
from dss_opf.studies.series.parts import Part

FORMAT = 3
# Parts of every format from this one on are resumed. It is that of a run that names none.
_OLDEST_FORMAT = 2
TABLES = ("steps", "storage", "positions", "service_voltages")
# A folder of Parquet files reads as one table.
_FOLDERS = ("parts/", *(f"{name}.parquet/" for name in NAMES))
_OWN_TABLES = (*TABLES, "binding")
_AT_THE_END = (*COMMON_FILES, "setpoints.csv", "setpoints.dss", *(f"{n}.csv" for n in _OWN_TABLES))
FILES = (*_AT_THE_END, *_FOLDERS)


def _names(steps: range) -> list[str]:
    """A part's files. Its own comes last, so that the others are there if it is."""
    span = f"{steps.start + 1:07d}-{steps.stop:07d}"
    return [*(f"{name}.parquet/{span}.parquet" for name in NAMES), f"parts/{span}.npz"]


def _held_inputs(folder: OutputFolder, job: Job) -> list[str]:
    tables = [
        Path(each) for each in (job.study.prices, job.study.profiles) if isinstance(each, str)
    ]
    return held_inputs(folder, [*job.feeder.script.files, *tables], _AT_THE_END)


class FinishedParts(ABC):
    """Reads a job's parts, wherever their files are."""

    _finished: list[range]

    @abstractmethod
    def _read(self, name: str) -> bytes:
        """The content of a file."""

    def finished(self) -> list[range]:
        """The steps of each part, in order."""
        return sorted(self._finished, key=lambda steps: steps.start)

    def get(self, steps: range) -> Part:
        """A part, without its large tables."""
        return Part(steps, *unpack(self._read(_names(steps)[-1])), {})

    def table(self, name: str, steps: range) -> bytes:
        """One of a part's large tables."""
        return self._read(_names(steps)[NAMES.index(name)])

    def files(self) -> Iterator[tuple[str, bytes]]:
        """Every file, by its name in the folder."""
        for name in (RUN, *(name for steps in self.finished() for name in _names(steps))):
            yield name, self._read(name)


class PartFolder(ResumableFolder, FinishedParts):
    """Keeps a job's parts."""

    def __init__(self, job: Job, directory: str | os.PathLike[str] | None, restart: bool) -> None:
        identity = {"parts_format": FORMAT, "version": version("dss-opf"), **job.identity()}
        super().__init__(directory, identity)
        folder = self.folder
        folder.check(FILES)
        inputs = _held_inputs(folder, job)
        self._finished: list[range] = []
        if not restart and self._resumes(SeriesStudy(), range(_OLDEST_FORMAT, FORMAT + 1)):
            ours = set(folder.files())
            spans = [Path(n).stem.split("-") for n in sorted(ours) if n.endswith(".npz")]
            found = [range(int(first) - 1, int(last)) for first, last in spans]
            self._finished = job.usable(
                [steps for steps in found if ours.issuperset(_names(steps))]
            )
        kept = [name for steps in self._finished for name in _names(steps)]
        whole = sum(map(len, self._finished)) == job.steps
        self._begin(kept, [*inputs, *_AT_THE_END * whole])

    def put(self, part: Part) -> None:
        """Write a part durably."""
        packed = pack(part.arrays, part.facts, part.script)
        contents = [*(part.tables[name] for name in NAMES), packed]
        for name, content in zip(_names(part.steps), contents, strict=True):
            self.folder.write_bytes(name, content, durable=True)
        self._finished.append(part.steps)

    def __reduce__(self) -> tuple[Any, ...]:
        # The folder may be gone, or on another machine, when the copy is used.
        return PartsInMemory, (self.finished(), dict(self.files()))


class PartsInMemory(FinishedParts):
    """The parts of a result that was copied, or sent to another process."""

    def __init__(self, finished: list[range], contents: dict[str, bytes]) -> None:
        self._finished, self._contents = finished, contents

    def _read(self, name: str) -> bytes:
        return self._contents[name]


def _setpoints_csv(outcome: SeriesOutcome) -> Iterator[bytes]:
    for number, table in enumerate(outcome._setpoint_parts()):
        content = csv_bytes(table)
        yield content.partition(b"\n")[2] if number else content


def write(outcome: SeriesOutcome, directory: Path, report_html: bytes) -> Path:
    """Write all that a finished run has: beside its parts, or with a copy of them."""
    store, job = outcome._store, outcome._job
    assert isinstance(store, FinishedParts)
    own = store.folder if isinstance(store, PartFolder) and store.is_in(directory) else None
    folder, in_place = own or OutputFolder(directory), own is not None
    folder.check(() if in_place else FILES)
    encoding = job.feeder.script.encoding
    with folder.replacing([*_held_inputs(folder, job), *_FOLDERS * in_place]):
        for name, content in () if in_place else store.files():
            folder.write_bytes(name, content)
        for name in _OWN_TABLES:
            folder.write_csv(f"{name}.csv", getattr(outcome, name))
        folder.write_bytes("setpoints.csv", _setpoints_csv(outcome))
        script = (text.encode(piece, encoding) for piece in outcome._script_parts())
        folder.write_bytes("setpoints.dss", script)
        folder.write_bytes("report.html", report_html)
        folder.write_text("summary.json", json_text(outcome.summary()))
    return directory

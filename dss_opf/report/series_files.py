"""The files of a time series: its parts as they are finished, and the tables at its end."""

from __future__ import annotations

import io
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np

from dss_opf import text
from dss_opf.errors import InputError, listing
from dss_opf.problem.series import SeriesStudy
from dss_opf.report.csv_text import csv_bytes
from dss_opf.report.files import COMMON_FILES, held_inputs, json_text
from dss_opf.report.folder import OutputFolder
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
_AT_THE_END = (*COMMON_FILES, "setpoints.csv", "setpoints.dss", *(f"{n}.csv" for n in TABLES))
FILES = (*_AT_THE_END, *_FOLDERS)
_RUN = "parts/run.json"


def _names(steps: range) -> list[str]:
    """A part's files. Its own comes last, so that the others are there if it is."""
    span = f"{steps.start + 1:07d}-{steps.stop:07d}"
    return [*(f"{name}.parquet/{span}.parquet" for name in NAMES), f"parts/{span}.npz"]


def _held_inputs(folder: OutputFolder, job: Job) -> list[str]:
    tables = [
        Path(each) for each in (job.study.prices, job.study.profiles) if isinstance(each, str)
    ]
    return held_inputs(folder, [*job.feeder.script.files, *tables], _AT_THE_END)


class PartFolder:
    """Keeps a job's parts in a folder, or else in a temporary one that goes when this does."""

    def __init__(self, job: Job, directory: str | os.PathLike[str] | None, restart: bool) -> None:
        if directory is None:
            directory = tempfile.mkdtemp(prefix="dss-opf-")
            weakref.finalize(self, shutil.rmtree, directory, ignore_errors=True)
        self.folder = folder = OutputFolder(Path(directory).absolute())
        self._identity = {"parts_format": FORMAT, "version": version("dss-opf"), **job.identity()}
        folder.check(FILES)
        inputs = _held_inputs(folder, job)
        self._finished: list[range] = []
        if not restart and self._resumes():
            ours = set(folder.files())
            spans = [Path(n).stem.split("-") for n in sorted(ours) if n.endswith(".npz")]
            found = [range(int(first) - 1, int(last)) for first, last in spans]
            self._finished = job.usable(
                [steps for steps in found if ours.issuperset(_names(steps))]
            )
        kept = [name for steps in self._finished for name in _names(steps)]
        whole = sum(map(len, self._finished)) == job.steps
        folder.remove_stale([*inputs, *kept, *[_RUN] * bool(kept), *_AT_THE_END * whole])
        if not kept:
            folder.write_bytes(_RUN, json_text(self._identity).encode(), durable=True)

    def _resumes(self) -> bool:
        """Whether the folder's parts are this job's. Another job's unfinished ones are refused.

        What an earlier release left unfinished is resumed; what it finished is worked out anew.
        """
        folder = self.folder
        if not folder.owns(_RUN):
            return False
        earlier = {"parts_format": _OLDEST_FORMAT, **json.loads((folder.path / _RUN).read_bytes())}
        # An option that the earlier release did not have stood at its default.
        defaults = {k: json.dumps(v) for k, v in SeriesStudy().model_dump(mode="json").items()}
        changed = [k for k, v in self._identity.items() if earlier.get(k, defaults.get(k)) != v]
        if folder.owns("summary.json"):
            return not changed
        if earlier["parts_format"] in range(_OLDEST_FORMAT, FORMAT + 1):
            changed = [key for key in changed if key not in ("parts_format", "version")]
        if changed and len(folder.files("parts")) > 1:
            raise InputError(
                f"{folder.path} holds an unfinished run, and these have changed since: "
                f"{listing(changed)}. Put them back to resume it, add --restart to discard it, "
                "or choose another --out.",
                file=str(folder.path),
            )
        return not changed

    def finished(self) -> list[range]:
        """The steps of each part, in order."""
        return sorted(self._finished, key=lambda steps: steps.start)

    def put(self, part: Part) -> None:
        """Write a part durably."""
        packed, facts = io.BytesIO(), json.dumps(part.facts).encode()
        np.savez(
            packed,
            facts=np.frombuffer(facts, np.uint8),
            script=np.frombuffer(part.script.encode(errors="surrogatepass"), np.uint8),
            layout=np.frombuffer(json.dumps(_layout(part)).encode(), np.uint8),
            values=np.frombuffer(b"".join(a.tobytes() for a in part.arrays.values()), np.uint8),
        )
        contents = [*(part.tables[name] for name in NAMES), packed.getvalue()]
        for name, content in zip(_names(part.steps), contents, strict=True):
            self.folder.write_bytes(name, content, durable=True)
        self._finished.append(part.steps)

    def _read(self, name: str) -> bytes:
        # Another run may have taken the folder since this one finished.
        if not self.folder.owns(name):
            raise InputError(
                f"{self.folder.path / name} has been changed or removed. Run the series again.",
                file=str(self.folder.path / name),
            )
        return (self.folder.path / name).read_bytes()

    def get(self, steps: range) -> Part:
        """A part, without its large tables."""
        with np.load(io.BytesIO(self._read(_names(steps)[-1]))) as packed:
            facts, script, layout, values = (
                packed[key].tobytes() for key in ("facts", "script", "layout", "values")
            )
        arrays, offset = {}, 0
        for name, dtype, shape in json.loads(layout):
            flat = np.frombuffer(values, dtype, int(np.prod(shape)), offset)
            arrays[name], offset = flat.reshape(shape).copy(), offset + flat.nbytes
        return Part(steps, arrays, json.loads(facts), script.decode(errors="surrogatepass"), {})

    def table(self, name: str, steps: range) -> bytes:
        """One of a part's large tables."""
        return self._read(_names(steps)[NAMES.index(name)])

    def files(self) -> Iterator[tuple[str, bytes]]:
        """Every file, by its name in the folder."""
        for name in (_RUN, *(name for steps in self.finished() for name in _names(steps))):
            yield name, self._read(name)


def _layout(part: Part) -> list[tuple[str, str, tuple[int, ...]]]:
    # One entry in the archive for each array would cost more than the steps themselves.
    return [(name, array.dtype.str, array.shape) for name, array in part.arrays.items()]


def _setpoints_csv(outcome: SeriesOutcome) -> Iterator[bytes]:
    for number, table in enumerate(outcome._setpoint_parts()):
        content = csv_bytes(table)
        yield content.partition(b"\n")[2] if number else content


def write(outcome: SeriesOutcome, directory: Path, report_html: bytes) -> Path:
    """Write all that a finished run has: beside its parts, or with a copy of them."""
    store, job = outcome._store, outcome._job
    assert isinstance(store, PartFolder)
    in_place = directory.exists() and store.folder.path.exists()
    in_place = in_place and os.path.samefile(directory, store.folder.path)
    folder = store.folder if in_place else OutputFolder(directory)
    folder.check(() if in_place else FILES)
    encoding = job.feeder.script.encoding
    with folder.replacing([*_held_inputs(folder, job), *_FOLDERS * in_place]):
        for name, content in () if in_place else store.files():
            folder.write_bytes(name, content)
        for name in TABLES:
            folder.write_csv(f"{name}.csv", getattr(outcome, name))
        folder.write_bytes("setpoints.csv", _setpoints_csv(outcome))
        script = (text.encode(piece, encoding) for piece in outcome._script_parts())
        folder.write_bytes("setpoints.dss", script)
        folder.write_bytes("report.html", report_html)
        folder.write_text("summary.json", json_text(outcome.summary()))
    return directory

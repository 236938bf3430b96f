"""The folder in which a hosting study over a period keeps its findings."""

from __future__ import annotations

import os
from importlib.metadata import version
from pathlib import Path

from dss_opf.problem.hosting_study import HostingStudy
from dss_opf.report.files import COMMON_FILES, held_inputs
from dss_opf.report.resumable import ResumableFolder, pack, unpack
from dss_opf.studies.hosting.job import HostingJob
from dss_opf.studies.hosting.stepper import Finding

FORMAT = 1
TABLES = {
    "capacity.csv": "capacity",
    "export_limits.csv": "export_limits",
    "controlled_setpoints.csv": "setpoints",
}
FILES = (*COMMON_FILES, *TABLES, "uncontrolled/", "controlled/")
ENVELOPES, PARTS = "envelopes.csv", "parts/"


def inputs_of(job: HostingJob) -> list[Path]:
    """The files that a job has read."""
    profiles = job.period.study.profiles
    return [*job.feeder.script.files, *([Path(profiles)] if isinstance(profiles, str) else [])]


class FindingFolder(ResumableFolder):
    """Keeps each task's finding as a part."""

    def __init__(self, job: HostingJob, directory: str | os.PathLike[str], restart: bool) -> None:
        identity = {"parts_format": FORMAT, "version": version("dss-opf"), **job.identity()}
        super().__init__(directory, identity)
        folder, results = self.folder, (*FILES, ENVELOPES)
        folder.check((*results, PARTS))
        inputs = held_inputs(folder, inputs_of(job), results)
        resumes = not restart and self._resumes(HostingStudy(), range(FORMAT, FORMAT + 1))
        self._finished = {n for n in folder.files(PARTS) if resumes and n.endswith(".npz")}
        whole = resumes and folder.owns("summary.json")
        self._begin(list(self._finished), [*inputs, *results * whole])

    def get(self, name: str) -> Finding | None:
        """What an earlier run found, if it finished this task."""
        file = f"{PARTS}{name}.npz"
        return Finding(*unpack(self._read(file))) if file in self._finished else None

    def put(self, name: str, finding: Finding) -> None:
        """Write a finding durably."""
        self.folder.write_bytes(f"{PARTS}{name}.npz", pack(*finding), durable=True)

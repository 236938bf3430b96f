"""The files of a result folder, as they were when it was opened."""

from __future__ import annotations

import codecs
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dss_opf import text
from dss_opf.errors import InputError, listing
from dss_opf.report.folder import OutputFolder
from dss_opf.report.page import with_library, without_library
from dss_opf.report.resumable import RUN
from dss_opf.report.swap import UNFINISHED
from dss_opf.studies.outcome import FORMAT

SUMMARY, REPORT = "summary.json", "report.html"
# This much is read at once, the smallest files first. A long series' other files are read on use.
HELD_BYTES = 200_000_000
RESTORE = "Restore it from a copy, or run the study again."


def refusal(path: Path, problem: str) -> InputError:
    """An error about a result folder, or a file in it."""
    return InputError(text.for_terminal(f"{path} {problem}"), file=str(path))


def same_text(content: bytes) -> bytes:
    """Text without what Windows and git may add to it on its way: carriage returns and a mark."""
    return content.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")


class StoredFiles:
    """The files of one result. A later run in the same folder never changes what they give."""

    def __init__(self, folder: Path) -> None:
        self.path = _result_folder(folder).absolute()
        self._recorded = OutputFolder(self.path).recorded()
        self._held: dict[str, bytes] = {}
        self._stamps: dict[str, tuple[int, int]] = {}
        # Both runs' summaries are on record from when files begin to be replaced until all are.
        if len(self._recorded.get(SUMMARY, ())) > 1 and any(self.path.glob(f"{UNFINISHED}*")):
            problem = "may hold the files of two runs: one was stopped while it wrote its results."
            raise refusal(folder, f"{problem} Run it again.")
        self.take([SUMMARY])

    def take(self, names: Iterable[str]) -> None:
        """Add those of these files that are there."""
        stamps = {name: stamp for name in names if (stamp := self._stamp(name))}
        self._stamps |= stamps
        room = HELD_BYTES
        for name in sorted(stamps, key=stamps.__getitem__):
            if (room := room - stamps[name][0]) >= 0:
                self._held[name] = self.read(name)

    def inside(self, subfolder: str, ending: str) -> list[str]:
        """The names of the files that belong in a sub-folder: by the record, if there is one."""
        found = (f"{subfolder}/{path.name}" for path in (self.path / subfolder).glob("[!.]*"))
        names = self._recorded or found
        return sorted(n for n in names if n.startswith(f"{subfolder}/") and n.endswith(ending))

    def names(self) -> list[str]:
        """The files that were taken."""
        return list(self._stamps)

    def __contains__(self, name: str) -> bool:
        return name in self._stamps

    def read(self, name: str) -> bytes:
        """A file's content."""
        if name in self._held:
            return self._held[name]
        path = self.path / name
        if name not in self:
            raise refusal(path, f"is missing. {RESTORE}")
        try:
            content = path.read_bytes() if self._stamp(name) else b""
        except OSError as error:
            problem = f"cannot be read ({error.strerror}). Close programs that use it."
            raise refusal(path, problem) from None
        if self._stamp(name) != self._stamps[name]:
            raise refusal(path, "has changed since its folder was loaded. Load that again.")
        return content

    def is_as_written(self, name: str) -> bool | None:
        """Whether a file has what dss-opf put in it; None if the folder has no record of that."""
        if name not in self._recorded:
            return None
        content, digests = self.read(name), self._recorded[name]
        if hashlib.sha256(content).hexdigest() in digests:
            return True
        plain = same_text(content)
        return any(hashlib.sha256(m + plain).hexdigest() in digests for m in (b"", codecs.BOM_UTF8))

    def unchanged(self, name: str) -> bytes:
        """The content of a file that nobody edits, so that a change is damage."""
        if self.is_as_written(name) is False:
            raise refusal(self.path / name, f"is not as dss-opf wrote it. {RESTORE}")
        return self.read(name)

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`, if its format is one that this release knows."""
        path = self.path / SUMMARY
        try:
            summary = json.loads(text.decode(self.read(SUMMARY), path)[0])
        except (json.JSONDecodeError, RecursionError) as error:
            raise refusal(path, f"is not valid JSON ({error}). {RESTORE}") from None
        if not isinstance(summary, dict) or not {"format", "command"} <= summary.keys():
            raise refusal(path, "is not from dss-opf. Name a folder that --out has written.")
        if type(summary["format"]) is not int or summary["format"] < 1:
            raise refusal(path, f"has the format {summary['format']!r}, which is none. {RESTORE}")
        if summary["format"] > FORMAT:
            problem = f"has format {summary['format']}, and this release reads format {FORMAT}."
            raise refusal(path, f"{problem} Upgrade dss-opf.")
        return summary

    def _stamp(self, name: str) -> tuple[int, int] | None:
        if not os.path.isfile(path := self.path / name):
            return None
        status = path.stat()
        return status.st_size, status.st_mtime_ns

    def __getstate__(self) -> dict[str, Any]:
        held = {name: self.read(name) for name in self._stamps}
        # Plotly's library is most of a small result, and the receiver has its own.
        page = {REPORT: without_library(held[REPORT])} if REPORT in held else {}
        return vars(self) | {"_held": held | page}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if REPORT in self._held:
            self._held[REPORT] = with_library(self._held[REPORT])


def _result_folder(path: Path) -> Path:
    """The folder that holds a `summary.json`, given itself or by that file."""
    if path.name == SUMMARY and os.path.isfile(path):
        return path.parent
    if os.path.isfile(path / SUMMARY):
        return path
    if os.path.isfile(path):
        raise refusal(path, "is a file. Name the folder of results, unpacked if it is an archive.")
    if not os.path.isdir(path):
        raise refusal(path, "does not exist. Name a folder that --out or `write` has written.")
    if os.path.isfile(path / RUN):
        raise refusal(
            path, "holds an unfinished run. The command that began it resumes it, and ends it."
        )
    inner = [str(found.parent) for found in sorted(path.glob(f"*/{SUMMARY}"))]
    remedy = f"Name one of: {listing(inner)}." if inner else "Name one that --out has written."
    raise refusal(path, f"has no {SUMMARY}, so it is no folder of results. {remedy}")

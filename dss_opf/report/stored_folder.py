"""A result folder, opened: its summary, its tables, its scripts and its report."""

from __future__ import annotations

import io
import logging
import re
from contextlib import suppress
from pathlib import Path

import pandas as pd

from dss_opf import text
from dss_opf.errors import InputError, did_you_mean
from dss_opf.notes import Caveat
from dss_opf.report.content import ReportText
from dss_opf.report.csv_text import csv_bytes
from dss_opf.report.key_figures import kind_of
from dss_opf.report.plots import Figure
from dss_opf.report.stored_files import REPORT, RESTORE, SUMMARY, StoredFiles, refusal
from dss_opf.report.stored_page import read_page
from dss_opf.report.stored_tables import COLUMNS, as_written, examined, from_parts
from dss_opf.studies.series.large_tables import NAMES

log = logging.getLogger(__name__)

SCRIPT = "setpoints.dss"
_COMMANDS = ("solve", "series", "validate", "hosting", "inspect")
_CHANGED = (
    "{} has been changed since dss-opf wrote it. It is read as it stands now, and the verdict is "
    "on what was written."
)
# The tables whose number of rows a key of the summary gives.
_COUNTED = {"steps.csv": "steps", "capacity.csv": "buses", "buses.csv": "buses"}


class StoredFolder:
    """What was changed or damaged in a folder is found when it is opened."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self.files = files = StoredFiles(path)
        self.summary = files.summary()
        if (command := self.summary["command"]) not in _COMMANDS:
            problem = f"is of the command '{command}', which this release does not have."
            raise refusal(files.path / SUMMARY, f"{problem} Upgrade dss-opf.")
        self.kind = kind = kind_of(self.summary)
        # Only the command's own files count: a validation may stand among those of another run.
        self.parts = {
            n: files.inside(f"{n}.parquet", ".parquet") for n in NAMES * (kind == "series")
        }
        self.scripts = [SCRIPT] * (kind in ("solve", "series"))
        if command == "hosting":
            self.scripts = [
                *files.inside("uncontrolled", ".dss"),
                *files.inside("controlled", ".dss"),
            ]
        resumable = files.inside("parts", "") * (kind == "series")
        large = [name for names in self.parts.values() for name in names]
        files.take([REPORT, *COLUMNS[kind], *self.scripts, *large, *resumable])

        self._examined: dict[str, pd.DataFrame] = {}
        texts = (name for name in (SUMMARY, REPORT, *self.scripts) if name in files)
        changed = [name for name in texts if files.is_as_written(name) is False]
        for file, columns in COLUMNS[kind].items():
            if file in files and not files.is_as_written(file):
                self._examined[file], is_changed = examined(files, file, columns)
                changed += [file] * is_changed
        if self._examined:
            self._check_rows()
            self._check_buses(changed)
        self.warnings = [Caveat(_CHANGED.format(name)) for name in changed]
        self.has_page = False
        if REPORT in files:
            with suppress(ValueError, TypeError):
                self.has_page = bool(self.page())
            damaged = Caveat(f"{REPORT} is damaged, so its words and figures are left out.")
            self.warnings += [damaged] * (not self.has_page)
        for warning in self.warnings:
            log.warning("%s: %s", text.for_terminal(str(path)), warning)

    def page(self) -> tuple[ReportText, list[Figure]]:
        """What the report holds, if the folder `has_page`."""
        return read_page(self.files.read(REPORT))

    def table(self, file: str) -> pd.DataFrame:
        """A CSV file's table."""
        if file in self._examined:
            return self._examined[file].copy()
        return as_written(file, self.files.read(file))

    def content(self, name: str) -> bytes:
        """A file as it is written again: an edited table in our own form, and no damaged part."""
        if name in self._examined:
            return csv_bytes(self._examined[name])
        return self.files.read(name) if name.endswith(".dss") else self.files.unchanged(name)

    def large_table(self, name: str) -> pd.DataFrame:
        """One of a series' Parquet tables."""
        if not self.parts[name]:
            raise refusal(self.files.path / f"{name}.parquet", f"is missing. {RESTORE}")
        return from_parts(self.files, self.parts[name], self.summary.get("steps", 0))

    def script(self, name: str = SCRIPT) -> str:
        """The text of a `.dss` file."""
        return text.decode(self.files.read(name), self.files.path / name)[0]

    def hosting_scripts(self) -> dict[str, str]:
        """A script for each figure above zero, by the name of its file."""
        return {name: self.script(name) for name in self.scripts}

    def hosting_script(self, at: str | None = None, *, controlled: bool = False) -> str:
        """The OpenDSS commands that reproduce one bus's figure, or else the export limits."""
        way, column = ("controlled", "controlled_kw") if controlled else ("uncontrolled", "kw")
        if not self.summary[way]:
            raise InputError("This study has no controlled figures. Run it with some `control`.")
        if at is None:
            name = f"{way}/export_limits.dss"
            fits = name in self.scripts or self.summary[way]["export"]["total_kw"]
            return self.script(name) if fits else "! No new PV fits.\n"
        at, capacity = str(at).lower(), self.table("capacity.csv")
        bus, *nodes = at.split(".")
        # Names that differ only in their punctuation have files that differ in a last _.
        stem = f"{way}/new_{re.sub('[^a-z0-9]+', '_', at)}"
        added = rf"(?mi)^New pvsystem\.new_\w+ .*Bus1=\W?{re.escape(bus)}\."
        for name in self.scripts:
            if re.fullmatch(rf"{stem}_*\.dss", name) and re.search(
                added, script := self.script(name)
            ):
                return script
        has_nodes = capacity["nodes"].map(lambda own: {*nodes} <= {*own.split(".")})
        rows = (capacity["bus"] == bus) & has_nodes
        if (capacity[column][rows] == 0).any():
            return "! No new PV fits.\n"
        near = "" if rows.any() else did_you_mean(at, capacity["bus"])
        raise refusal(self.files.path, f"has no script for '{at}'.{near} See `scripts()`.")

    def _check_rows(self) -> None:
        for file, table in self._examined.items():
            path, rows = self.files.path / file, len(table)
            if file in _COUNTED and rows != (count := self.summary.get(_COUNTED[file])):
                raise refusal(path, f"has {rows:,} rows, but was written with {count}. {RESTORE}")
            # Limits bind at some steps only.
            by_step = self.kind == "series" and "step" in table and rows and file != "binding.csv"
            counts = table["step"].value_counts() if by_step else None
            if counts is not None and (len(counts), counts.nunique()) != (
                self.summary.get("steps"),
                1,
            ):
                raise refusal(path, f"lacks rows of some steps, or has too many. {RESTORE}")

    def _check_buses(self, changed: list[str]) -> None:
        """A spreadsheet turns the bus 007 into 7. That shows beside the table of all buses."""
        columns = ["bus"] if self.summary["command"] == "hosting" else ["bus", "bus1", "bus2"]
        tables = {file: self.table(file) for file in COLUMNS[self.kind] if file in self.files}
        for part in self.parts.get("voltages", [])[:1]:
            with suppress(ValueError, OSError):
                tables[part] = pd.read_parquet(io.BytesIO(self.files.read(part)), columns=["bus"])
        whole = next((file for file in tables if file.startswith(("voltages", "capacity"))), "")
        for file, table in tables.items() if whole else ():
            named = {name for column in columns if column in table for name in table[column]}
            for bus in sorted(named - {"", *tables[whole]["bus"]}):
                suspect = whole if whole in changed and file not in changed else file
                raise refusal(
                    self.files.path / suspect,
                    f"has lost a name: the bus '{bus}' is in {file} but not in {whole}. A "
                    f"spreadsheet respells names that look like numbers or dates. {RESTORE}",
                )

"""The text, the figures and the files of a result that was loaded from its folder."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from dss_opf.notes import Caveat, caveats
from dss_opf.report import series_figures, setpoint_figures
from dss_opf.report.content import ReportText, TextTable, number
from dss_opf.report.files import json_text
from dss_opf.report.folder import OutputFolder
from dss_opf.report.key_figures import LABELS, key_figures, verdict_word
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.report.stored_files import REPORT, SUMMARY
from dss_opf.report.stored_folder import StoredFolder
from dss_opf.report.time_axis import TimeAxis


class Loaded(Protocol):
    """What is needed here of a loaded result."""

    _folder: StoredFolder

    def summary(self) -> dict[str, Any]:
        """The stored summary, with warnings of what has been changed in the folder."""


def notes_of(summary: Mapping[str, Any]) -> tuple[str, ...]:
    """A summary's notes, with its warnings marked as such."""
    warnings = summary.get("warnings", ())
    return tuple(Caveat(note) if note in warnings else str(note) for note in summary["notes"])


def report_text(result: Loaded) -> ReportText:
    """The verdict in the words of its report or, without that, in the figures of its summary."""
    folder, summary = result._folder, result.summary()
    notes = notes_of(summary)
    if folder.has_page:
        told = folder.page()[0]
        return replace(told, notes=[*told.notes, *map(Caveat, caveats(notes))])
    word, rows = verdict_word(summary), []
    for key, value in key_figures(summary).items():
        label, decimals = LABELS[key]
        if key == "objective":
            label += f": {summary['options'].get('objective')} ({summary['unit']})"
        rows.append((label, number(value, decimals)))
    return ReportText(
        f"The stored result of dss-opf {summary['command']} on {summary['feeder']}",
        word not in ("failed", "infeasible"),
        f"{word.capitalize()}. {summary.get('reason', '')}".strip() if word else "Finished.",
        [f"The verdict's own words were in {REPORT}. These figures are from {SUMMARY}."],
        TextTable("", ("", ""), "lr", rows, terminal_rows=len(rows)),
        notes=notes,
    )


def figures(result: Loaded) -> list[Figure]:
    """Those of the report or, without that, those that can be drawn from the tables alone."""
    folder, summary = result._folder, result._folder.summary
    if folder.has_page:
        return folder.page()[1]
    drawn, needed = [], ("steps.csv", "storage.csv", "positions.csv")
    if folder.kind == "solve" and "service_voltages.csv" in folder.files:
        drawn = [setpoint_figures.shortfall(folder.table("service_voltages.csv"))]
    elif all(file in folder.files for file in needed):
        steps, storage, positions = (
            folder.table(f).sort_values("step", kind="stable") for f in needed
        )
        # The first release had no "today" apart from "before", and one price.
        apart = summary.get("today", summary["before"]) != summary["before"]
        for table in (steps, positions):
            for name in [name for name in table if name.startswith("before_")]:
                today = name.replace("before_", "today_")
                table[today] = table.get(today, table[name])
        steps["export_price"] = steps.get("export_price", steps["price"])
        time, options = (
            TimeAxis(steps, summary["step_hours"], "Today" if apart else "Before"),
            summary["options"],
        )
        band, charge = (options["vmin"], options["vmax"]), options.get("demand_charge")
        drawn = series_figures.over_time(time, band, storage, positions, charge)
    return [figure for figure in drawn if figure]


def write(result: Loaded, directory: Path) -> Path:
    """Write the result's files as they were loaded, and a report if it had none."""
    stored, summary, folder = result._folder, result.summary(), OutputFolder(directory)
    files = stored.files
    in_place = files.path.is_dir() and os.path.samefile(files.path, directory)
    # A validation may stand among the files of the run that it judged.
    with folder.replacing(folder.files() if in_place else ()):
        for name in files.names():
            if name not in (SUMMARY, REPORT):
                folder.write_bytes(name, stored.content(name))
        folder.write_bytes(
            REPORT,
            files.read(REPORT)
            if stored.has_page
            else page(report_text(result), figures(result), summary),
        )
        folder.write_text(SUMMARY, json_text(summary))
    return directory

"""The text and the figures of OpenDSS's verdict on anybody's setpoints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import pandas as pd

from dss_opf.problem.violation import Violation
from dss_opf.report import maps, profiles, words
from dss_opf.report.content import ReportText, TextTable, count
from dss_opf.report.files import COMMON_FILES, Content, held_inputs, write_files
from dss_opf.report.folder import OutputFolder
from dss_opf.report.geometry import Geometry
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.report.solve_report import state_rows
from dss_opf.studies.review import Review

FILES = (*COMMON_FILES, "violations.csv")


def report_text(review: Review) -> ReportText:
    """Whether the setpoints pass, and each reason why not."""
    study = review._study
    objective = f"Objective: {study.objective} ({review._problem.objective.unit})"
    headline = (
        "Passed: in OpenDSS every device delivers its setpoint, and "
        f"{words.every_limit(study)} is met."
        if review.passed
        else f"Failed: the setpoints have {count(len(review.violations), 'violation')}."
    )
    sentences = [
        *words.worst_limits(review.violations),
        f"The voltage limits are {study.vmin:g} and {study.vmax:g} pu, at "
        + ("each service" if study.limits_at == "service" else "every bus")
        + ", but for buses with their own" * bool(study.buses)
        + ".",
        words.agreement(review.max_voltage_error_pu),
        words.overloading(review.overloads, study.ratings),
    ]
    return ReportText(
        f"Validation of setpoints on {review.feeder.name}",
        review.passed,
        headline,
        sentences,
        TextTable("", ("", "In OpenDSS"), "lr", state_rows(review, objective), terminal_rows=99),
        [
            *words.violation_tables(review.violations, "violations.csv"),
            words.overload_table(review.overloads),
        ],
        review.feeder.notes,
    )


def figures(review: Review) -> list[Figure]:
    """The voltages without the setpoints and, if OpenDSS converges, with them."""
    geometry, judged = Geometry(review.feeder.network), review._problem.limits.voltage
    states, study = {"Before": review.feeder.opendss_v_pu}, review._study
    if review._reading.converged:
        states["After"] = review._reading.v_pu
    return [
        profiles.voltage_profile(geometry, states, judged),
        maps.voltage_map(geometry, states, judged, (study.vmin, study.vmax)),
    ]


def write(review: Review, directory: Path) -> Path:
    """Write `FILES`."""
    summary = review.summary()
    columns = [key.name for key in fields(Violation)]
    files: dict[str, Content] = {
        "summary.json": summary,
        "violations.csv": pd.DataFrame(map(vars, review.violations), columns=columns),
        "report.html": page(report_text(review), figures(review), summary),
    }
    return write_verdict(directory, files, review._files, review.feeder.script.files)


def write_verdict(
    directory: Path, files: dict[str, Content], judged: Sequence[Path], inputs: Sequence[Path]
) -> Path:
    """Write a verdict's files. The rest of a run whose setpoints were `judged` stays."""
    folder = OutputFolder(directory)
    keep = folder.files() if held_inputs(folder, judged) else []
    return write_files(folder, files, keep, [*judged, *inputs])

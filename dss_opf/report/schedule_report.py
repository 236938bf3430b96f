"""The text, the figures and the files of OpenDSS's verdict on anybody's schedule."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from dss_opf.errors import listing
from dss_opf.report import series_report, series_worst, validation_report, words
from dss_opf.report.content import PAGE_ROWS, ReportText, TextTable, count
from dss_opf.report.files import Content
from dss_opf.report.page import page
from dss_opf.report.series_files import TABLES
from dss_opf.studies.schedule.review import ScheduleReview

FILES = (*validation_report.FILES, *(f"{name}.csv" for name in TABLES))
figures = series_report.figures


def report_text(review: ScheduleReview) -> ReportText:
    """Whether every step passes, each reason why not, and the totals of a series."""
    study, failed, steps = review._study, review.validation.failed_steps, len(review.steps)
    series, network = series_report.report_text(review), review.feeder.network
    headline = (
        "Passed: at every step in OpenDSS, every device delivers its setpoint and "
        f"{words.every_limit(study)} is met."
        if review.passed
        else f"Failed at {len(failed):,} of {count(steps, 'step')}. {review.violations[0]}"
    )
    named = {*review._given.named.element}
    in_use = (name for name, each in network.discrete.items() if each.in_use)
    moved = words.devices(named, {*named, *network.device_row, *in_use})
    begins = f", from hour {study.hour:g}" if study.hour else ""
    error_pu, kinds = review.max_voltage_error_pu, {found.kind for found in review.violations}
    sentences = [
        f"The schedule sets {moved or 'nothing'}, over {count(steps, 'step')} of {study.step} in "
        f"{study.mode} mode{begins}. It is judged, not optimised, so there is no lower bound.",
        series.sentences[0],
        words.confirmation(study, review.vmin_pu, review.vmax_pu, error_pu)
        if review.passed
        else f"The steps that fail are {listing([*map(str, failed)])}.",
        *words.worst_limits(review.violations),
        "To let a battery end with any energy, add --battery-end free." * ("end_energy" in kinds),
        words.overloading(review.overloads, study.ratings),
    ]
    table = review._violation_table.head(PAGE_ROWS)
    rows = [
        [found.message + f" So too at {count(steps - 1, 'other step')}." * (steps > 1)]
        for found, steps in zip(review.violations, table.steps.tolist(), strict=False)
    ]
    return replace(
        series,
        title=f"Validation of a schedule on {review.feeder.name}",
        headline=headline,
        sentences=sentences,
        tables=[
            TextTable("Violations", [""], "l", rows, len(review.violations), "violations.csv"),
            *series_worst.tables(review),
            words.overload_table(review.overloads),
        ],
    )


def write(review: ScheduleReview, directory: Path) -> Path:
    """Write a verdict's files, and the tables of a series."""
    summary, study = review.summary(), review._study
    files: dict[str, Content] = {
        "summary.json": summary,
        "violations.csv": review._violation_table,
        **{f"{name}.csv": getattr(review, name) for name in TABLES},
        "report.html": page(report_text(review), figures(review), summary),
    }
    tables = [Path(each) for each in (study.prices, study.profiles) if isinstance(each, str)]
    inputs = [*review.feeder.script.files, *tables]
    return validation_report.write_verdict(directory, files, review._files, inputs)

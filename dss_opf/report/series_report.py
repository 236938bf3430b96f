"""The text and the figures of a time series."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dss_opf.network.discrete import DISCRETE
from dss_opf.report import maps, series_figures, series_files, series_worst, words
from dss_opf.report.content import PAGE_ROWS, ReportText, TextTable, count, duration, number
from dss_opf.report.geometry import Geometry
from dss_opf.report.key_figures import TOTALS
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.report.time_axis import TimeAxis
from dss_opf.studies.series.comparison import is_comparable
from dss_opf.studies.series.outcome import SeriesOutcome
from dss_opf.studies.series.today import differs_from_before

# The totals that are left out where they are zero.
_IF_ANY = ("battery_losses_kwh", "export_kwh", *(f"{kind.noun}_operations" for kind in DISCRETE))
_TODAY = (
    "Today is the feeder as it runs, with its own controls acting. Before has them frozen where "
    "the script left them, as the study does."
)
_LIVE = "Before is the feeder as it runs today, under its own controls alone."
_UNCONTROLLED = "Before is the feeder as it runs today: the same period without optimisation."


def report_text(outcome: SeriesOutcome) -> ReportText:
    """What changed over the run, what OpenDSS confirmed, and how near the optimum it is."""
    job, study, verdict = outcome._job, outcome._study, outcome.validation
    after: Mapping[str, Any] = outcome.totals
    today: Mapping[str, Any] = outcome.today
    unit, steps = "" if outcome.unit == "money" else outcome.unit, len(outcome.steps)
    if apart := differs_from_before(job):
        meaning, columns = (
            _TODAY,
            {"Today": today, "Before (frozen)": outcome.before, "After": after},
        )
    else:
        meaning = _LIVE if job.has_own_controls else _UNCONTROLLED
        columns = {"Before": today, "After": after}
    counted = study.count_battery_losses and study.objective == "losses"
    objective = "all losses" if counted else study.objective
    change = words.objective_change(
        objective, today["objective"], after["objective"], unit, " today" * apart
    )
    sentences = [
        meaning,
        f"The run has {count(steps, 'step')} of {duration(outcome.step_hours)}, and controls "
        f"{words.controls(study)}. {change * is_comparable(outcome)}".rstrip(),
        words.confirmation(study, after["vmin_pu"], after["vmax_pu"], verdict.max_voltage_error_pu)
        * verdict.passed,
        outcome.reason * (outcome.status == "infeasible"),
        *words.nearness(outcome, unit),
        *_remedies(outcome),
    ]
    faults = [[violation.message] for violation in verdict.violations[:PAGE_ROWS]]
    return ReportText(
        f"Time series of {outcome.feeder.name}",
        verdict.passed,
        words.headline(outcome),
        sentences,
        _overview(f"Objective: {objective}{unit and f' ({unit})'}", columns),
        [
            TextTable("Violations", [""], "l", faults, verdict.violation_count, terminal_rows=5),
            *series_worst.tables(outcome),
        ],
        (*outcome.notes, *filter(None, [series_worst.remark(outcome)])),
    )


def _remedies(outcome: SeriesOutcome) -> list[str]:
    """What to try where the limits are not met."""
    if not words.broken_limits(outcome.validation.violations):
        return []
    today_h, after_h = (t["hours_outside_limits"] or 0.0 for t in (outcome.today, outcome.totals))
    live = (
        "Today's controls keep to the limits better, and the study freezes them. To keep those "
        "that get no setpoints acting, add --local-controls live."
    )
    broken = bool(today_h and outcome.before["hours_outside_limits"])
    return [
        live * (differs_from_before(outcome._job) and today_h < after_h),
        words.tolerance_advice(outcome._study, broken, outcome.validation.violations),
    ]


def _overview(objective: str, columns: Mapping[str, Mapping[str, Any]]) -> TextTable:
    rows = []
    for key, (label, decimals) in {"objective": (objective, 2), **TOTALS}.items():
        values = [totals[key] for totals in columns.values()]
        if values[-1] is not None and (key not in _IF_ANY or any(values)):
            rows.append((label, *(number(value, decimals) for value in values)))
    return TextTable("", ("", *columns), "l" + "r" * len(columns), rows, terminal_rows=len(rows))


def figures(outcome: SeriesOutcome) -> list[Figure]:
    """The pictures. They need none of the large tables."""
    baseline = "Today" if differs_from_before(outcome._job) else "Before"
    time, study = TimeAxis(outcome.steps, outcome.step_hours, baseline), outcome._study
    band, geometry = (study.vmin, study.vmax), Geometry(outcome.feeder.network)
    drawn = [
        *series_figures.over_time(
            time, band, outcome.storage, outcome.positions, study.demand_charge
        ),
        maps.extremes_map(geometry, outcome.service_voltages, band, baseline),
    ]
    return [figure for figure in drawn if figure]


def write(outcome: SeriesOutcome, directory: Path) -> Path:
    """Write the run's files with its report."""
    report = page(report_text(outcome), figures(outcome), outcome.summary())
    return series_files.write(outcome, directory, report)

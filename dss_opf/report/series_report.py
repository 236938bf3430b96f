"""The text and the figures of a time series."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dss_opf.network.discrete import DISCRETE
from dss_opf.report import maps, series_figures, series_files, words
from dss_opf.report.content import PAGE_ROWS, ReportText, TextTable, count, number
from dss_opf.report.geometry import Geometry
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.report.time_axis import TimeAxis
from dss_opf.studies.series.outcome import SeriesOutcome

# Each total that may be shown: its words and its decimals.
_TOTALS = {
    "losses_kwh": ("Network losses (kWh)", 2),
    "battery_losses_kwh": ("Battery losses (kWh)", 2),
    "curtailed_kwh": ("Curtailed PV (kWh)", 2),
    "import_kwh": ("Drawn at the source (kWh)", 2),
    "cost": ("Cost of that energy", 2),
    "vmin_pu": ("Lowest voltage (pu)", 4),
    "vmax_pu": ("Highest voltage (pu)", 4),
    "hours_outside_limits": ("Hours outside the limits", 2),
    **{f"{kind.noun}_operations": (f"{kind.noun.title()} operations", 0) for kind in DISCRETE},
}
# The totals that are left out where they are zero.
_IF_ANY = ("battery_losses_kwh", *(f"{kind.noun}_operations" for kind in DISCRETE))
# By what the feeder's own controls do: the heading of the figures before, and what they are.
_BEFORE = {
    "none": ("Before", "Before is the same period without optimisation."),
    "frozen": (
        "Before (controls frozen)",
        "Before is not how the feeder runs today: its own regulators and other controls are "
        "frozen where the script left them. To see them act, add --local-controls live.",
    ),
    "live": ("Before", "Before is the same period under the feeder's own controls alone."),
}


def report_text(outcome: SeriesOutcome) -> ReportText:
    """What changed over the run, what OpenDSS confirmed, and how near the optimum it is."""
    study, verdict = outcome._study, outcome.validation
    after: Mapping[str, Any] = outcome.totals
    before: Mapping[str, Any] = outcome.before
    unit, steps = "" if outcome.unit == "money" else outcome.unit, len(outcome.steps)
    change = words.objective_change(study.objective, before["objective"], after["objective"], unit)
    heading, meaning = _BEFORE[study.local_controls if outcome._job.has_own_controls else "none"]
    sentences = [
        meaning,
        f"The run has {count(steps, 'step')} of {_duration(outcome.step_hours)}, and controls "
        f"{words.controls(study)}. {change}",
        words.confirmation(study, after["vmin_pu"], after["vmax_pu"], verdict.max_voltage_error_pu)
        * verdict.passed,
        outcome.reason * (outcome.status == "infeasible"),
        *words.nearness(outcome, unit),
        words.tolerance_advice(study, before["hours_outside_limits"] > 0)
        * bool(words.broken_limits(verdict.violations)),
    ]
    faults = [[violation.message] for violation in verdict.violations[:PAGE_ROWS]]
    return ReportText(
        f"Time series of {outcome.feeder.name}",
        verdict.passed,
        words.headline(outcome),
        sentences,
        _overview(f"Objective: {study.objective}{unit and f' ({unit})'}", heading, before, after),
        [TextTable("Violations", [""], "l", faults, verdict.violation_count, terminal_rows=5)],
        outcome.notes,
    )


def _duration(hours: float) -> str:
    if hours >= 1:
        return f"{hours:g} h"
    return f"{60 * hours:g} min" if hours >= 1 / 60 else f"{3600 * hours:g} s"


def _overview(
    objective: str, heading: str, before: Mapping[str, Any], after: Mapping[str, Any]
) -> TextTable:
    rows = [
        (label, number(before[key], decimals), number(after[key], decimals))
        for key, (label, decimals) in {"objective": (objective, 2), **_TOTALS}.items()
        if after[key] is not None and (key not in _IF_ANY or before[key] or after[key])
    ]
    return TextTable("", ("", heading, "After"), "lrr", rows, terminal_rows=len(rows))


def figures(outcome: SeriesOutcome) -> list[Figure]:
    """The pictures. They need none of the large tables."""
    time, study = TimeAxis(outcome.steps, outcome.step_hours), outcome._study
    band = study.vmin, study.vmax
    priced = bool(outcome.steps["price"].notna().any())
    drawn = [
        series_figures.days(time, *band) if len(time.week) else None,
        series_figures.envelope(time, *band),
        series_figures.power(time),
        series_figures.batteries(time, outcome.storage, priced),
        series_figures.losses(time),
        series_figures.prices(time) if priced else None,
        series_figures.positions(time, outcome.positions),
        maps.extremes_map(Geometry(outcome.feeder.network), outcome.service_voltages, band),
    ]
    return [figure for figure in drawn if figure]


def write(outcome: SeriesOutcome, directory: Path) -> Path:
    """Write the run's files with its report."""
    report = page(report_text(outcome), figures(outcome), outcome.summary())
    return series_files.write(outcome, directory, report)

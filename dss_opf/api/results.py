"""What each command returns: a study's outcome, joined to its report."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from dss_opf.report import (
    hosting_report,
    inspection_report,
    schedule_report,
    series_report,
    solve_report,
    validation_report,
)
from dss_opf.report.reportable import Reportable
from dss_opf.studies.hosting.outcome import HostingOutcome
from dss_opf.studies.inspection import Inspection
from dss_opf.studies.outcome import FORMAT, Outcome, versions
from dss_opf.studies.review import Review
from dss_opf.studies.schedule.review import ScheduleReview
from dss_opf.studies.series.outcome import SeriesOutcome


class Result(Reportable, Outcome):
    """The result of `solve`."""

    _report = solve_report

    def _for_pickle(self) -> dict[str, Any]:
        # Factorisations do not pickle, and only these two tables need the solver's matrices.
        plan = replace(self._trial.plan, model=None, solution=None, optimum=None)
        trial = replace(self._trial, plan=plan)
        return {"_trial": trial, "binding": self.binding, "prices": self.prices}


class SeriesResult(Reportable, SeriesOutcome):
    """The result of `series`."""

    _report = series_report


class Verdict(Reportable, Review):
    """The result of `validate`."""

    _report = validation_report


class ScheduleVerdict(Reportable, ScheduleReview):
    """The result of `validate` for a schedule."""

    _report = schedule_report


class Overview(Reportable, Inspection):
    """What `dss-opf inspect` shows."""

    _report = inspection_report

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return {"format": FORMAT, "command": "inspect", **super().summary(), "versions": versions()}


class HostingResult(Reportable, HostingOutcome):
    """The result of `hosting`."""

    _report = hosting_report

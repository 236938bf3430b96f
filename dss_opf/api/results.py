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
    """The result of `solve`. Like every result, it prints, pickles and copies.

    Attributes:
        status: `optimal`, `feasible`, `infeasible` or `failed`.
        objective: Its value in OpenDSS, in `unit`.
        lower_bound: What no setpoints can beat; None if nothing is proved.
        gap: The objective's distance from that bound, as a fraction.
        lower_bound_at_positions: The bound with taps and capacitors held where they are here.
        gap_at_positions: The distance from that one.
        reason: Why the status is not `optimal`.
        validation: OpenDSS's verdict on the setpoints, with its losses and voltages.
        before: The same for the feeder as it stands.
        shortfall: If the limits are not met: what has run out, and limits that can be.
        relaxation: With the method bfm or bim: its own solution and diagnostics.
        notes: The warnings, and all that was left out or assumed.
        seconds: The time that each stage took.
        feeder: The feeder that was studied.
    """

    _report = solve_report

    def _for_pickle(self) -> dict[str, Any]:
        # Factorisations do not pickle, and only these two tables need the solver's matrices.
        plan = replace(self._trial.plan, model=None, solution=None, optimum=None)
        trial = replace(self._trial, plan=plan)
        return {"_trial": trial, "binding": self.binding, "prices": self.prices}


class SeriesResult(Reportable, SeriesOutcome):
    """The result of `series`.

    Attributes:
        status, objective, lower_bound, gap, reason: As for `solve`, over the whole period.
        lower_bound_at_positions, gap_at_positions, notes, seconds: As for `solve`.
        validation: OpenDSS's verdict on every step.
        totals: The period's energies, peak, bill, operations and voltages, with the setpoints.
        today: The same without them, under the feeder's own controls.
        before: The same with those controls as the study has them: frozen, unless it is live.
        steps: A row for each step, with its figures, and those of `before_` and `today_`.
        storage: Each battery's power and energy at each step.
        positions: Each tap changer's and capacitor's position at each step.
        service_voltages: The lowest and highest of each voltage that the limits apply to.
        binding: The limits that hold the objective back, by `step`, as for `solve`. Each
            `shadow_price` is what the period's objective saves if that step's limit is eased.
    """

    _report = series_report


class Verdict(Reportable, Review):
    """The result of `validate`. Its figures are OpenDSS's.

    Attributes:
        passed: Whether there is no violation.
        violations: All that is wrong, worst first within each kind.
        overloads: The branches above their normal ratings, whether or not those are limits.
        objective: The value of the study's objective.
        losses_kw: The network's losses.
        curtailed_kw: PV power that is available but unused.
        source_kw, source_kvar: What all sources deliver.
        vmin_pu, vmax_pu: The range of the voltages that the limits apply to.
        max_voltage_error_pu: The largest difference between our own power flow and OpenDSS.
        feeder: The feeder that was studied.
    """

    _report = validation_report


class ScheduleVerdict(Reportable, ScheduleReview):
    """The result of `validate` for a schedule: a series with no bound, and a verdict.

    Attributes:
        status, objective, reason, validation, totals, today, before: As for `series`.
        steps, storage, positions, service_voltages, notes, seconds: As for `series`.
        lower_bound, gap, lower_bound_at_positions, gap_at_positions: None: nothing is optimised.
        binding: Empty, for the same reason.
        violations: All that is wrong, once for each kind and place.
        overloads: The branches above their normal ratings, in the same form.
    """

    _report = schedule_report


class Overview(Reportable, Inspection):
    """The result of `inspect`.

    Attributes:
        feeder: The feeder, with its tables and notes.
        losses_kw: The network's losses, by our own power flow.
        v_pu: Each node's complex voltage by that power flow, in the order of `voltages`.
    """

    _report = inspection_report

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return {"format": FORMAT, "command": "inspect", **super().summary(), "versions": versions()}


class HostingResult(Reportable, HostingOutcome):
    """The result of `hosting`. OpenDSS has confirmed every figure above zero.

    Attributes:
        before: OpenDSS's verdict on the feeder as it stands, by the study's limits.
        notes: The warnings, and all that was left out or assumed.
        seconds: The time that each stage took.
        feeder: The feeder that was studied.
    """

    _report = hosting_report

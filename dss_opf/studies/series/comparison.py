"""Where a plan is worse than the feeder as it runs today, and the option that would mend that."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dss_opf.network.discrete import DISCRETE, kind_of
from dss_opf.network.discrete.base import DiscreteControl
from dss_opf.notes import Caveat
from dss_opf.pipeline.unchanged import does_better
from dss_opf.problem.coupling.operations import option_names
from dss_opf.studies.series.bound import negligible
from dss_opf.studies.series.outcome import SeriesOutcome
from dss_opf.studies.series.today import differs_from_before

# A plan needs many more operations if it has over this many times today's, and more than this many
# further ones in a day: 3,650 a year is wear that a user would want to price. No result depends on
# either.
MANY_TIMES, MANY_MORE_A_DAY = 2, 10
# Energies are shown with two decimals.
_SHOWN_KWH = 0.005


def comparison_notes(outcome: SeriesOutcome) -> list[str]:
    """What a confirmed plan costs that its status does not show."""
    if not outcome.validation.passed:
        return []
    return [
        *_worse_objective(outcome),
        *_battery_losses(outcome),
        *(note for kind in DISCRETE for note in _many_operations(outcome, kind)),
    ]


def is_comparable(outcome: SeriesOutcome) -> bool:
    """Whether the totals with the setpoints and today's both cover every step."""
    return bool(outcome.steps[["objective", "today_objective"]].notna().all(axis=None))


def _both(outcome: SeriesOutcome, total: str) -> tuple[float, float]:
    return outcome.today[total] or 0.0, outcome.totals[total] or 0.0


def _worse_objective(outcome: SeriesOutcome) -> Iterator[str]:
    job, (today, after) = outcome._job, _both(outcome, "objective")
    ends = [f"{value:z,.{2 if abs(after - today) >= 0.01 else 4}f}" for value in (after, today)]
    worse = does_better(today, after, True, negligible(job)) and ends[0] != ends[1]
    if not (worse and is_comparable(outcome)):
        return
    unit = f" {outcome.unit}" * (outcome.unit != "money")
    causes = list(_today_ahead_by(outcome))
    if differs_from_before(job) and not causes:
        causes.append(
            "The study freezes the feeder's own controls: to keep those that get no setpoints "
            "acting, add --local-controls live."
        )
    worse_than = f"On the objective ({job.study.objective}), this plan is worse than the feeder"
    yield Caveat(
        " ".join([f"{worse_than} as it runs today: {ends[0]} against {ends[1]}{unit}.", *causes])
    )


def _today_ahead_by(outcome: SeriesOutcome) -> Iterator[str]:
    """What the feeder does today that a plan may not."""
    job, steps = outcome._job, outcome.steps
    if hours := outcome.today["hours_outside_limits"]:
        yield f"But today it is outside the limits for {hours:,.6g} h."
    if not len(job.batteries) or job.every_battery is None:
        return
    left_kwh = steps.today_stored_kwh.iloc[-1]
    emptier_kwh = steps.stored_kwh.iloc[-1] - left_kwh
    if emptier_kwh > _SHOWN_KWH and job.study.battery_end != "free":
        yield (
            f"Today the batteries end {emptier_kwh:,.2f} kWh emptier, which --battery-end free "
            "allows the plan too."
        )
    used_kwh = (steps.today_storage_kw + steps.today_battery_losses_kw).sum() * job.hours
    if (overdrawn_kwh := used_kwh + left_kwh - job.every_battery.start_kwh.sum()) > _SHOWN_KWH:
        yield (
            f"Today's batteries use {overdrawn_kwh:,.2f} kWh that they do not have, as OpenDSS "
            "lets them finish the step in which they run out."
        )


def _battery_losses(outcome: SeriesOutcome) -> Iterator[str]:
    """The objective `losses` leaves the batteries' own out, so a plan may burn what it saves."""
    job, burnt_kwh = outcome._job, float(np.diff(_both(outcome, "battery_losses_kwh"))[0])
    uncounted = job.study.objective == "losses" and not job.study.count_battery_losses
    if not (
        uncounted and len(job.batteries) and burnt_kwh >= _SHOWN_KWH and is_comparable(outcome)
    ):
        return
    saved_kwh = -sum(np.diff(_both(outcome, name))[0] for name in ("losses_kwh", "curtailed_kwh"))
    remedy = "To count the batteries' losses in the objective, add --count-battery-losses."
    burnt = f"The batteries lose {burnt_kwh:,.2f} kWh more than today"
    if burnt_kwh <= saved_kwh:
        yield f"{burnt}, of the {saved_kwh:,.2f} kWh that the plan saves. {remedy}"
    else:
        saved = f"only {saved_kwh:,.2f} kWh" if saved_kwh >= _SHOWN_KWH else "nothing"
        yield Caveat(
            f"{burnt}, and the plan saves {saved} in the network and in curtailment. {remedy}"
        )


def _many_operations(outcome: SeriesOutcome, kind: type[DiscreteControl]) -> Iterator[str]:
    job, (today, after) = outcome._job, _both(outcome, f"{kind.noun}_operations")
    days = max(job.steps * job.hours / 24, 1)
    if after <= MANY_TIMES * today or after - today <= MANY_MORE_A_DAY * days:
        return
    cost, most = (f"--{name.replace('_', '-')}" for name in option_names(kind))
    counts = f"The plan needs {after:,.0f} {kind.noun} operations, against {today:,.0f} today."
    planned = [name for name in job.problem.discrete_elements if kind_of(name) is kind]
    busiest, busiest_today = (_busiest(outcome, planned, side) for side in ("", "today_"))
    if not busiest:
        yield Caveat(
            f"{counts} The feeder's own controls make them. To limit them, add {kind.control} to "
            f"--control, with {most} or {cost}."
        )
        return
    # What is enough to hold the limits today should be enough for a plan.
    enough = 0 < busiest_today < busiest and not outcome.today["hours_outside_limits"]
    yield Caveat(
        f"{counts} To spare them, try {most} {busiest_today if enough else busiest // 2}, which "
        f"is for each {kind.noun} and day, or price them with {cost}."
    )


def _busiest(outcome: SeriesOutcome, names: list[str], prefix: str) -> int:
    """The most operations that any of some elements makes in any one day."""
    job, table = outcome._job, outcome.positions
    day = (np.arange(job.steps) * job.hours / 24 + 1e-9).astype(int)
    most = 0
    for name, rows in table[table.element.isin(names)].groupby("element"):
        start = job.feeder.network.discrete[str(name)].position
        moves = np.abs(np.diff(rows[f"{prefix}position"].to_numpy(), prepend=start))
        most = max(most, int(np.bincount(day, moves).max()))
    return most

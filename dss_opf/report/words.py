"""The sentences and tables that the verdicts of all commands share."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any

from dss_opf.network.discrete import DISCRETE
from dss_opf.problem.limits import LIMIT_KINDS
from dss_opf.problem.study import Study
from dss_opf.problem.violation import Violation
from dss_opf.report.content import PAGE_ROWS, TextTable, at_most_percent, count, joined, number

LIMITS = {kind: limit.wording for kind, limit in LIMIT_KINDS.items()}
KINDS = {
    "pvsystem": ("PV system", "PV systems"),
    "storage": ("battery", "batteries"),
    "generator": ("generator", "generators"),
    "load": ("load", "loads"),
    **{name: nouns for kind in DISCRETE for name, nouns in kind.classes.items()},
}


def headline(outcome: Any) -> str:
    """The verdict on a solve or a series, in one sentence."""
    if outcome.status == "optimal":
        return (
            "Optimal: OpenDSS confirms the setpoints, and they are proved to be within "
            f"{at_most_percent(outcome.gap)} of the optimum."
        )
    if outcome.status == "feasible":
        return f"Feasible: OpenDSS confirms that the setpoints meet {every_limit(outcome._study)}."
    if outcome.status == "infeasible":
        return "Infeasible: it is proved that no setpoints can meet the limits."
    if broken_limits(outcome.validation.violations):
        return "Failed: the best setpoints found do not meet the limits."
    return "Failed: OpenDSS does not confirm the setpoints. Do not use them."


def every_limit(study: Study) -> str:
    """The limits that a result which passed has met."""
    return "every limit" + " that is not tolerated" * (study.tolerate is not None)


def nearness(outcome: Any, unit: str) -> list[str]:
    """How near the optimum a solve or a series is proved to be, and why no nearer."""
    if outcome.status not in ("optimal", "feasible"):
        return [outcome.reason] if outcome.status == "failed" else []

    def proof(bound: float, gap: float | None) -> str:
        # Rounded down, a lower bound stays one.
        least = f"{number(math.floor(bound * 1e4) / 1e4, 4)} {unit}".rstrip()
        share = f" (a gap of {at_most_percent(gap)})" if gap is not None and gap < math.inf else ""
        return f"no setpoints within the limits can bring the objective below {least}{share}."

    sentences = []
    if outcome.lower_bound is not None:
        sentences.append(f"It is proved that {proof(outcome.lower_bound, outcome.gap)}")
    if outcome.status == "optimal":
        return sentences
    at_positions, anywhere = outcome.lower_bound_at_positions, outcome.lower_bound
    # Only a bound that reads as the tighter one adds anything.
    if at_positions is None or (anywhere is not None and at_positions < anywhere + 1e-4):
        return [*sentences, outcome.reason]
    return [
        *sentences,
        "With the taps and capacitors where this result has them, "
        f"{proof(at_positions, outcome.gap_at_positions)} No proof rules out "
        "better positions, so the status is feasible, not optimal.",
    ]


def tolerance_advice(study: Study, broken_before: bool, now: Sequence[Violation]) -> str:
    """The remedy for limits that cannot be met, and that the feeder breaks as it stands too."""
    eased = all(LIMIT_KINDS[found.kind].tolerable for found in broken_limits(now))
    return (
        "The feeder is outside the limits as it stands. To optimise it while letting nothing "
        "that is broken get worse, add --tolerate 0."
    ) * (broken_before and eased and study.tolerate is None)


def controls(study: Study) -> str:
    """What a study lets move."""
    return joined([name.replace("pv", "PV") for name in study.control]) or "nothing"


def devices(some: Collection[str], every: Collection[str]) -> str:
    """Some elements counted by kind, such as `3 of 14 PV systems and the tap changer`."""
    parts = []
    for kind, (one, many) in KINDS.items():
        part, total = (sum(name.startswith(f"{kind}.") for name in of) for of in (some, every))
        if part == total > 0:
            parts.append({1: f"the {one}", 2: f"both {many}"}.get(total, f"all {total:,} {many}"))
        elif part:
            parts.append(f"{part:,} of {total:,} {many}")
    return joined(parts)


def objective_change(name: str, before: float, after: float, unit: str, when: str = "") -> str:
    """What became of the objective, which had its first value `when`."""
    ends = [number(value, 2 if abs(after) >= 1 else 4) for value in (before, after)]
    change = f"goes from {ends[0]}{when} to" if ends[0] != ends[1] else "stays at"
    return f"The objective ({name}) {change} {ends[1]} {unit}".rstrip() + "."


def confirmation(study: Study, vmin_pu: float, vmax_pu: float, error_pu: float) -> str:
    """What OpenDSS found of setpoints that passed."""
    judged = "service voltage" if study.limits_at == "service" else "voltage"
    own = ", or a bus's own" * bool(study.buses)
    own += ", or as tolerated" * (study.tolerate is not None)
    found = (
        f"every {judged} between {vmin_pu:.4f} and {vmax_pu:.4f} pu "
        f"(limits {study.vmin:g} and {study.vmax:g}{own})"
        if math.isfinite(vmin_pu)
        else "no load or generator whose voltage it could judge"
    )
    return f"OpenDSS, given only the setpoints, finds {found}. {agreement(error_pu)}"


def agreement(error_pu: float) -> str:
    """How near our voltages are to OpenDSS's."""
    if not math.isfinite(error_pu):
        return ""
    return f"Our voltages differ from OpenDSS's by at most {error_pu:.1e} pu."


def place(element: str, bus: str, kind: str) -> str:
    """Where a limit is."""
    if LIMITS[kind].at_element:
        return element
    return f"bus {bus}" + (f" ({element})" if element else "")


def measured(kind: str, value: float | None) -> str:
    """The value of a limit, or of what it limits, with its unit."""
    told = LIMITS[kind]
    return "-" if value is None else number(value * told.factor, told.decimals) + told.unit


def excess(violation: Violation) -> str:
    """By how much a limit is broken, never rounded to nothing."""
    told = LIMITS[violation.kind]
    by = abs((violation.value or 0) - (violation.limit or 0)) * told.factor
    return (number(by, told.decimals) if by >= 10**-told.decimals else f"{by:.1e}") + told.unit


def broken_limits(violations: Sequence[Violation]) -> list[Violation]:
    """The violations that are of the study's limits, as against a device's or OpenDSS's."""
    return [violation for violation in violations if violation.kind in LIMITS]


def worst_limits(violations: Sequence[Violation]) -> list[str]:
    """A sentence for each kind of limit that is broken: how widely, and where worst."""
    sentences = []
    for kind, told in LIMITS.items():
        if found := [violation for violation in violations if violation.kind == kind]:
            worst, rated = found[0], told.at_element
            places = len({violation.element if rated else violation.bus for violation in found})
            things = told.things if rated else ("bus", "buses")
            where = f"{count(places, *things)}, worst at " * (places > 1)
            where += place(worst.element, worst.bus, kind)
            sentences.append(
                f"OpenDSS finds {told.fault} at {where}: "
                f"{measured(kind, worst.value)}, which is {excess(worst)} past the limit of "
                f"{measured(kind, worst.limit)}."
            )
    return sentences


def violation_tables(violations: Sequence[Violation], file: str) -> list[TextTable]:
    """What OpenDSS does not confirm: faults of the setpoints, then each place's worst limit."""
    faults = [violation for violation in violations if violation.kind not in LIMITS]
    worst: dict[tuple[str, str], Violation] = {}
    for found in broken_limits(violations):
        worst.setdefault(
            (found.kind, found.element if LIMITS[found.kind].at_element else found.bus), found
        )
    rows = [
        [
            place(found.element, found.bus, found.kind),
            LIMITS[found.kind].name,
            measured(found.kind, found.value),
            measured(found.kind, found.limit),
            excess(found),
        ]
        for found in list(worst.values())[:PAGE_ROWS]
    ]
    header = ("Where", "What", "Value", "Limit", "Past it by")
    return [
        TextTable(
            "Faults", [""], "l", [[f.message] for f in faults[:PAGE_ROWS]], len(faults), file
        ),
        TextTable("Places where a limit is not met", header, "llrrr", rows, len(worst), file),
    ]


def overloading(overloads: Sequence[Violation], ratings: str) -> str:
    """A warning of branches above their normal ratings, whether or not that breaks a limit."""
    if not overloads:
        return ""
    worst = overloads[0]
    share = (worst.value or 0) / (worst.limit or 1)
    return (
        f"{count(len(overloads), 'branch is', 'branches are')} above the normal rating"
        f"{', worst' if len(overloads) > 1 else ':'} {worst.element} at {share:.1%}."
        + " To make ratings a limit, add --ratings normal."
        * (ratings == "off")
    )


def overload_table(overloads: Sequence[Violation]) -> TextTable:
    """The branches above their normal ratings, for the page."""
    rows = [[overload.message] for overload in overloads[:PAGE_ROWS]]
    return TextTable("Overloads", [""], "l", rows, len(overloads), "summary.json", terminal_rows=0)

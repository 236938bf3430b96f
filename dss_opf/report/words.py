"""The sentences and tables that the verdicts of all commands share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from dss_opf.report.story import PAGE_ROWS, Table, at_most_percent, count, number
from dss_opf.verify.verdict import Violation

# Each kind of limit: its name, its unit, the factor from a stored value to that unit, its decimals.
LIMITS = {
    "vmin": ("low voltage", " pu", 1, 4),
    "vmax": ("high voltage", " pu", 1, 4),
    "rating": ("current", " A", 1, 1),
    "unbalance": ("unbalance", "%", 100, 3),
    "export": ("export", " kW", 1, 1),
}
KINDS = {
    "pvsystem": ("PV system", "PV systems"),
    "storage": ("battery", "batteries"),
    "generator": ("generator", "generators"),
    "load": ("load", "loads"),
    "transformer": ("tap changer", "tap changers"),
    "autotrans": ("autotransformer", "autotransformers"),
    "capacitor": ("capacitor", "capacitors"),
}


def headline(status: str, limits_broken: bool) -> str:
    """The verdict on an optimisation, in one sentence."""
    if status == "optimal":
        return "Optimal: OpenDSS confirms the setpoints, and they are proved to be near the best."
    if status == "feasible":
        return "Feasible: OpenDSS confirms that the setpoints meet every limit."
    if status == "infeasible":
        return "Infeasible: it is proved that no setpoints can meet the limits."
    if limits_broken:
        return (
            "Failed: no setpoints were found that meet the limits. That none exist is not proved."
        )
    return "Failed: OpenDSS does not confirm the setpoints. Do not use them."


def nearness(outcome: Any, unit: str) -> list[str]:
    """How near the optimum a solve or a series is proved to be, and why no nearer."""
    if outcome.status not in ("optimal", "feasible"):
        return [outcome.reason]

    def proof(bound: float, gap: float) -> str:
        # Rounded down, a lower bound stays one.
        least = number(math.floor(bound * 1e4) / 1e4, 4)
        return f"can do better than {least} {unit}".rstrip() + (
            f", so the result is within {at_most_percent(gap)} of" if math.isfinite(gap) else ""
        )

    if outcome.lower_bound is not None and outcome.gap is not None:
        words = f"No setpoints {proof(outcome.lower_bound, outcome.gap)}"
        words += " the optimum." if math.isfinite(outcome.gap) else "."
        return [words, "" if outcome.status == "optimal" else outcome.reason]
    bound, gap = outcome.lower_bound_at_positions, outcome.gap_at_positions
    if bound is not None and gap is not None:
        return [
            f"With the taps and capacitors at these positions, no setpoints {proof(bound, gap)}"
            + (" the best for them." if math.isfinite(gap) else "."),
            "Other positions were searched, but not ruled out by proof. That is why the status is "
            "feasible, and not optimal.",
        ]
    return [f"How near the optimum this is, is not proved. {outcome.reason}"]


def agreement(error_pu: float) -> str:
    """How near our voltages are to OpenDSS's."""
    if not math.isfinite(error_pu):
        return ""
    return f"Our voltages differ from OpenDSS's by at most {error_pu:.1e} pu."


def place(element: str, bus: str, kind: str) -> str:
    """Where a limit is."""
    if kind in ("rating", "export"):
        return element
    return f"bus {bus}" + (f" ({element})" if element else "")


def measured(kind: str, value: float | None) -> str:
    """The value of a limit, or of what it limits, with its unit."""
    _, unit, factor, decimals = LIMITS[kind]
    return "-" if value is None else number(value * factor, decimals) + unit


def excess(violation: Violation) -> str:
    """By how much a limit is broken, never rounded to nothing."""
    _, unit, factor, decimals = LIMITS[violation.kind]
    by = abs((violation.value or 0) - (violation.limit or 0)) * factor
    return (number(by, decimals) if by >= 10**-decimals else f"{by:.1e}") + unit


def broken_limits(violations: Sequence[Violation]) -> list[Violation]:
    """The violations that are of the study's limits, as against a device's or OpenDSS's."""
    return [violation for violation in violations if violation.kind in LIMITS]


def worst_limits(violations: Sequence[Violation]) -> list[str]:
    """A sentence for each kind of limit that is broken: how widely, and where worst."""
    sentences = []
    for kind, (name, *_) in LIMITS.items():
        if found := [violation for violation in violations if violation.kind == kind]:
            worst, rated = found[0], kind == "rating"
            places = len({violation.element if rated else violation.bus for violation in found})
            things = ("branch", "branches") if rated else ("bus", "buses")
            where = f"{count(places, *things)}, worst at " * (places > 1)
            where += place(worst.element, worst.bus, kind)
            sentences.append(
                f"OpenDSS finds {name if kind[0] == 'v' else 'too much ' + name} at {where}: "
                f"{measured(kind, worst.value)}, which is {excess(worst)} past the limit of "
                f"{measured(kind, worst.limit)}."
            )
    return sentences


def violation_tables(violations: Sequence[Violation], file: str) -> list[Table]:
    """What OpenDSS does not confirm: faults of the setpoints, then each place's worst limit."""
    faults = [violation for violation in violations if violation.kind not in LIMITS]
    worst: dict[tuple[str, str], Violation] = {}
    for found in broken_limits(violations):
        worst.setdefault(
            (found.kind, found.element if found.kind == "rating" else found.bus), found
        )
    rows = [
        [
            place(found.element, found.bus, found.kind),
            LIMITS[found.kind][0],
            measured(found.kind, found.value),
            measured(found.kind, found.limit),
            excess(found),
        ]
        for found in list(worst.values())[:PAGE_ROWS]
    ]
    header = ("Where", "What", "Value", "Limit", "Past it by")
    return [
        messages("Faults", faults, file),
        Table("Limits that are not met", header, "llrrr", rows, len(worst), file),
    ]


def messages(title: str, violations: Sequence[Violation], file: str) -> Table:
    """Violations in their own words."""
    rows = [[violation.message] for violation in violations[:PAGE_ROWS]]
    return Table(title, [""], "l", rows, len(violations), file)


def overloading(overloads: Sequence[Violation], ratings: str) -> str:
    """A warning of overloads that are no limit of the study."""
    if not overloads or ratings == "normal":
        return ""
    worst = overloads[0]
    share = (worst.value or 0) / (worst.limit or 1)
    return (
        f"{count(len(overloads), 'branch is', 'branches are')} above the normal rating, "
        f"{'worst ' * (len(overloads) > 1)}{worst.element} at {share:.1%}. "
        "Normal ratings are limits only with --ratings normal."
    )

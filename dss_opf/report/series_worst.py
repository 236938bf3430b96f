"""The worst steps of a series, each with the command that studies it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dss_opf.report.content import TextTable, joined, number
from dss_opf.studies.series.outcome import SeriesOutcome
from dss_opf.studies.series.today import differs_from_before


def tables(outcome: SeriesOutcome) -> list[TextTable]:
    """Those with the setpoints, and for the page those of today."""
    baseline = "today" if differs_from_before(outcome._job) else "before"
    after = outcome.worst_steps
    return [
        _table("Worst steps after", after, len(after)),
        _table(f"Worst steps {baseline}", outcome.today_worst_steps, 0),
    ]


def _table(title: str, worst: Mapping[str, Mapping[str, Any]], terminal_rows: int) -> TextTable:
    rows = [
        [
            kind.replace("_", " ").capitalize(),
            _value(each["value"], each["unit"]),
            f"step {each['step']:,}",
            _when(each),
            each["command"] or "",
        ]
        for kind, each in worst.items()
    ]
    filled = [column for column in range(5) if any(row[column] for row in rows)]
    cells = [[row[column] for column in filled] for row in rows]
    align = "".join("lrrll"[column] for column in filled)
    return TextTable(title, [""] * len(filled), align, cells, terminal_rows=terminal_rows)


def _value(value: float | None, unit: str | None) -> str:
    if value is None:
        return ""
    if unit == "share":
        return f"{value:.2%}"
    return f"{number(value, 4 if unit == 'pu' else 2)} {unit}"


def _when(step: Mapping[str, Any]) -> str:
    """The time at which it begins, or else the hour, which a command shows already."""
    if step["time"]:
        return str(step["time"])[:19].replace("T", " ").removesuffix(":00")
    return "" if step["command"] else f"hour {step['hour']:g}"


def remark(outcome: SeriesOutcome) -> str:
    """Why there are no commands, or how their results may differ from the series' steps."""
    job = outcome._job
    if why := outcome._commands.why_none:
        return f"No command studies a worst step alone, since {why}."
    differences = [
        "the feeder's own controls settle at that hour" * job.has_own_controls,
        "batteries hold what the script says" * ("storage" in job.feeder.network.devices.kind),
        "no other step is provided for" * job.looks_ahead,
    ]
    if not any(differences):
        return ""
    return (
        "A solve has that step's loads and sun, but its result may differ: "
        f"{joined([each for each in differences if each])}."
    )

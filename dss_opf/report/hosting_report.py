"""The text, the figures and the files of a hosting study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from dss_opf import text
from dss_opf.report import hosting_figures, words
from dss_opf.report.content import PAGE_ROWS, TERMINAL_ROWS, ReportText, TextTable, amount, count
from dss_opf.report.files import COMMON_FILES, Content, write_files
from dss_opf.report.geometry import Geometry
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.studies.hosting.outcome import HostingOutcome

TABLES = {
    "capacity.csv": "capacity",
    "export_limits.csv": "export_limits",
    "controlled_setpoints.csv": "setpoints",
}
FILES = (*COMMON_FILES, *TABLES, "uncontrolled/", "controlled/")


def _ways(outcome: HostingOutcome) -> dict[str, str]:
    ways = {"Without control": "", "With control": "controlled_"}
    return {title: prefix for title, prefix in ways.items() if f"{prefix}kw" in outcome.capacity}


def report_text(outcome: HostingOutcome) -> ReportText:
    """How much fits, and what stops it."""
    summary, ways, capacity = outcome.summary(), _ways(outcome), outcome.capacity
    found = [summary[way] for way in ("uncontrolled", "controlled") if summary[way]]
    names = {"min_kw": "Least", "median_kw": "Median", "max_kw": "Most"}
    rows = [(f"{name} at one bus (kW)", *(_kw(f[k]) for f in found)) for k, name in names.items()]
    shared = count(found[0]["export"]["buses"], "bus", "buses")
    rows.append(
        (f"In all, at {shared} at once (kW)", *(_kw(f["export"]["total_kw"]) for f in found))
    )
    fits, study = any(each["max_kw"] for each in found), outcome._study
    spans = [f"{_span(each)} {title.lower()}" for title, each in zip(ways, found, strict=True)]
    headline = f"New PV that fits at one bus alone: {', and '.join(spans)}."
    if not fits:
        headline = (
            "No new PV fits"
            + ": the feeder already breaks its limits" * (not outcome.before.passed)
            + "."
        )
    headline += _overloading(outcome)
    eased = " (eased where already broken)" * (
        study.tolerate is not None and not outcome.before.passed
    )
    sentences = [
        f"OpenDSS confirms every figure above zero, with voltage limits of {study.vmin:g} and "
        f"{study.vmax:g} pu{eased}, at the load and the sun that the script has." * fits,
        f"With control, the new inverter gives kvar down to a power factor of "
        f"{study.new_power_factor:g}, and {words.controls(study)} may move." * (len(ways) > 1),
        *(
            _together(title, each["export"])
            for title, each in zip(ways, found, strict=True)
            if fits
        ),
    ]
    return ReportText(
        f"Hosting capacity of {outcome.feeder.name}, at {count(len(capacity), 'bus', 'buses')}",
        fits or outcome.before.passed,
        headline,
        sentences,
        TextTable("", ("", *ways), "l" + "r" * len(ways), rows),
        [_each_bus(capacity, title, prefix) for title, prefix in ways.items()],
        outcome.notes,
    )


def _overloading(outcome: HostingOutcome) -> str:
    loadings = [
        figure.loading
        for way in outcome._figures.values()
        for figure in (*way.alone.values(), way.together)
        if figure.loading > 1
    ]
    if not loadings or outcome._study.ratings != "off":
        return ""
    return (
        f" But ratings are not limited, and at {len(loadings):,} of the figures a branch is "
        f"overloaded, at up to {max(loadings):,.0%} of its rating: add --ratings normal."
    ) + " The feeder has an overload even without new PV." * bool(outcome.before.overloads)


def _kw(value: float) -> str:
    """A capacity, rounded down from the nearest watt."""
    return amount(round(value * 1000) // 10 / 100)


def _span(found: dict[str, Any]) -> str:
    ends = dict.fromkeys(_kw(found[key]).removesuffix(".00") for key in ("min_kw", "max_kw"))
    return f"{' to '.join(ends)} kW" if found["max_kw"] else "none"


def _together(title: str, export: dict[str, Any]) -> str:
    if not export["total_kw"] or export["buses"] < 2:
        return ""
    return (
        f"{title}, {export['buses']:,} buses can together export {_kw(export['total_kw'])} kW, "
        f"stopped by {hosting_figures.stop_words(**export['limit'])}. OpenDSS confirms that in "
        f"{count(export['cases'], 'case')} of full, partial and no export."
    )


def _each_bus(capacity: pd.DataFrame, title: str, prefix: str) -> TextTable:
    shown = capacity.sort_values(f"{prefix}kw", kind="stable")[:PAGE_ROWS]
    columns = shown["bus"], shown["nodes"], map(_kw, shown[f"{prefix}kw"])
    rows = list(zip(*columns, hosting_figures.stops(shown, prefix), strict=True))
    header = ("Bus", "Nodes", "kW", "Stopped by")
    # Where nothing fits anywhere, one row says all that the others would.
    most = TERMINAL_ROWS if capacity[f"{prefix}kw"].any() else 1
    most += len(capacity) == most + 1
    return TextTable(
        f"{title}, each bus alone", header, "llrl", rows, len(capacity), "capacity.csv", most
    )


def figures(outcome: HostingOutcome) -> list[Figure]:
    """The capacities, on the map and along the feeder."""
    capacity = outcome.capacity[outcome.capacity["connection"] != ""]
    if capacity.empty:
        return []
    geometry = Geometry(outcome.feeder.network)
    given = geometry, geometry.rows(capacity["bus"]), capacity, _ways(outcome)
    drawn = hosting_figures.capacity_map(*given), hosting_figures.capacity_profile(*given)
    return [figure for figure in drawn if figure]


def write(outcome: HostingOutcome, directory: Path) -> Path:
    """Write `FILES`."""
    script, summary = outcome.feeder.script, outcome.summary()
    files: dict[str, Content] = {
        "summary.json": summary,
        **{name: getattr(outcome, table) for name, table in TABLES.items()},
        **{name: text.encode(lines, script.encoding) for name, lines in outcome.scripts().items()},
        "report.html": page(report_text(outcome), figures(outcome), summary),
    }
    return write_files(directory, files, inputs=script.files)

"""The text, the figures and the files of a hosting study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dss_opf import text
from dss_opf.report import hosting_figures, hosting_period, words
from dss_opf.report.content import PAGE_ROWS, TERMINAL_ROWS, ReportText, TextTable, count
from dss_opf.report.files import Content, write_files
from dss_opf.report.geometry import Geometry
from dss_opf.report.hosting_figures import kw_words
from dss_opf.report.hosting_files import ENVELOPES, PARTS, TABLES, FindingFolder, inputs_of
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.studies.hosting.outcome import HostingOutcome


def _ways(outcome: HostingOutcome) -> dict[str, str]:
    ways = {"Without control": "", "With control": "controlled_"}
    return {title: prefix for title, prefix in ways.items() if f"{prefix}kw" in outcome.capacity}


def _is_dark(outcome: HostingOutcome) -> bool:
    """Whether a period has no sun at all. Any size then fits, or none, so sizes are not shown."""
    return outcome._period is not None and not outcome._period.job.sun.any()


def report_text(outcome: HostingOutcome) -> ReportText:
    """How much fits, and what stops it."""
    summary, ways, capacity = outcome.summary(), _ways(outcome), outcome.capacity
    found = [summary[way] for way in ("uncontrolled", "controlled") if summary[way]]
    fits, study, period = any(each["max_kw"] for each in found), outcome._study, outcome._period
    live = capacity[capacity["connection"] != ""]
    headline = _fitting(live, ways, " through the period" * bool(period))
    if not fits:
        headline = (
            "No new PV fits"
            + ": the feeder already breaks its limits" * (not outcome.before.passed)
            + "."
        )
    if _is_dark(outcome):
        headline = "The period has no sun, so it does not tell how much PV fits."
        fits, ways = False, {}
    headline += _overloading(outcome) + (hosting_period.closed_words(period) if period else "")
    eased = " (eased where already broken)" * (
        study.tolerate is not None and not outcome.before.passed
    )
    when = "at the load and the sun that the script has"
    moves, over = "may move", ""
    if period:
        when = f"at every step. The new PV follows {period.job.sun_source}"
        moves, over = "may move at every step", f", over {hosting_period.period_words(period)}"
    sentences = [
        f"OpenDSS confirms every figure above zero, with voltage limits of {study.vmin:g} and "
        f"{study.vmax:g} pu{eased}, {when}." * fits,
        f"With control, the new inverter gives kvar down to a power factor of "
        f"{study.new_power_factor:g}, and {words.controls(study)} {moves}." * (len(ways) > 1),
    ]
    tables = [_each_bus(capacity, title, prefix) for title, prefix in ways.items()]
    if period:
        sentences.append(hosting_period.envelope_words(period))
        tables.append(hosting_period.envelope_table(period))
    elif fits:
        sentences += [_together(t, each["export"]) for t, each in zip(ways, found, strict=True)]
    buses = count(len(capacity), "bus", "buses")
    return ReportText(
        f"Hosting capacity of {outcome.feeder.name}, at {buses}{over}",
        fits or outcome.before.passed or bool(period and period.kw.any()),
        headline,
        sentences,
        _overview(outcome, live, [each["export"] for each in found]),
        tables,
        outcome.notes,
    )


def _capped(capacity: pd.DataFrame, prefix: str) -> pd.Series:
    return (capacity[f"{prefix}limit"] == "cap") & (capacity[f"{prefix}kw"] > 0)


def _fitting(live: pd.DataFrame, ways: dict[str, str], when: str) -> str:
    """The range of the figures that a limit stops. The cap says nothing of the feeder."""
    spans, unlimited = [], []
    for title, prefix in ways.items():
        capped, way = _capped(live, prefix), title.lower()
        if len(kw := live[f"{prefix}kw"][~capped]):
            ends = dict.fromkeys(kw_words(k).removesuffix(".00") for k in (kw.min(), kw.max()))
            span = f"{' to '.join(ends)} kW" if kw.any() else "none"
            some = f" at {len(kw):,} of the {len(live):,} buses" * bool(capped.any())
            spans.append(f"{span} {way}{some}")
        if capped.any():
            where = count(int(capped.sum()), "other bus", "other buses") if len(kw) else "any bus"
            unlimited.append(f"at {where} {way}")
    told = [f"New PV that fits at one bus alone{when}: {', and '.join(spans)}."] * bool(spans)
    if unlimited:
        told.append(
            f"No limit stops new PV, up to the largest size tried, {' or '.join(unlimited)}."
        )
    return " ".join(told)


def _overview(outcome: HostingOutcome, live: pd.DataFrame, exports: list[Any]) -> TextTable:
    ways, rows = _ways(outcome), []
    picks: dict[str, Any] = {"Least": np.min, "Median": np.median, "Most": np.max}
    if _is_dark(outcome):
        ways, exports, picks = {"Without control": ""}, exports[:1], {}
    for name, pick in picks.items():
        cells = []
        for prefix in ways.values():
            kw = live[f"{prefix}kw"].to_numpy() if len(live) else np.zeros(1)
            # It rests on the cap if a higher cap could move it.
            raised = kw + np.append(_capped(live, prefix), False)[: len(kw)]
            cells.append(kw_words(pick(kw), pick(raised) > pick(kw)))
        rows.append((f"{name} at one bus (kW)", *cells))
    cells = [kw_words(each["total_kw"], each["limit"]["kind"] == "cap") for each in exports]
    shared = f"In all, at {count(exports[0]['buses'], 'bus', 'buses')} at once"
    if outcome._period:
        # Those are not optimised with control.
        shared, cells[1:] = f"{shared}, at any step", ["-"] * len(cells[1:])
    rows.append((f"{shared} (kW)", *cells))
    return TextTable("", ("", *ways), "l" + "r" * len(ways), rows)


def _overloading(outcome: HostingOutcome) -> str:
    loadings = {}
    for title, prefix in () if _is_dark(outcome) else _ways(outcome).items():
        way = outcome._figures[prefix]
        # A period's export limits are its envelopes.
        found = [*way.alone.values(), *[way.together] * (not outcome._period)]
        loadings[title.lower()] = [figure.loading for figure in found]
    if outcome._period:
        loadings["within the envelopes"] = outcome._period.loading.tolist()
    over = {where: [x for x in each if x > 1] for where, each in loadings.items()}
    highest = [f"{max(each):,.0%} {where}" for where, each in over.items() if each]
    if not highest or outcome._study.ratings != "off":
        return ""
    return (
        f" But ratings are not limited, and a branch's loading reaches {', '.join(highest)}: "
        "add --ratings normal."
    ) + " The feeder has an overload even without new PV." * bool(outcome.before.overloads)


def _together(title: str, export: dict[str, Any]) -> str:
    if not export["total_kw"] or export["buses"] < 2:
        return ""
    return (
        f"{title}, {export['buses']:,} buses can together export "
        f"{kw_words(export['total_kw'], export['limit']['kind'] == 'cap')} kW, stopped by "
        f"{hosting_figures.stop_words(**export['limit'])}. OpenDSS confirms that in "
        f"{count(export['cases'], 'case')} of full, partial and no export."
    )


def _each_bus(capacity: pd.DataFrame, title: str, prefix: str) -> TextTable:
    shown = capacity.sort_values(f"{prefix}kw", kind="stable")[:PAGE_ROWS]
    columns = (
        shown["bus"],
        shown["nodes"],
        map(kw_words, shown[f"{prefix}kw"], _capped(shown, prefix)),
    )
    rows = list(zip(*columns, hosting_figures.stops(shown, prefix), strict=True))
    header = ("Bus", "Nodes", "kW", "Stopped by")
    # Where nothing fits anywhere, one row says all that the others would.
    most = TERMINAL_ROWS if capacity[f"{prefix}kw"].any() else 1
    most += len(capacity) == most + 1
    return TextTable(
        f"{title}, each bus alone", header, "llrl", rows, len(capacity), "capacity.csv", most
    )


def figures(outcome: HostingOutcome) -> list[Figure]:
    """The capacities, on the map and along the feeder, and a period's envelopes."""
    capacity = outcome.capacity[outcome.capacity["connection"] != ""]
    if capacity.empty:
        return []
    geometry = Geometry(outcome.feeder.network)
    given = geometry, geometry.rows(capacity["bus"]), capacity, _ways(outcome)
    draws = hosting_figures.capacity_map, hosting_figures.capacity_profile
    drawn = [draw(*given) for draw in draws if not _is_dark(outcome)]
    envelopes = outcome._period and hosting_period.envelope_figure(outcome._period)
    return [figure for figure in (envelopes, *drawn) if figure]


def write(outcome: HostingOutcome, directory: Path) -> Path:
    """Write `FILES`, and a period's envelopes: beside its parts, if it kept them there."""
    script, summary = outcome.feeder.script, outcome.summary()
    files: dict[str, Content] = {
        "summary.json": summary,
        **{name: getattr(outcome, table) for name, table in TABLES.items()},
        **{name: text.encode(lines, script.encoding) for name, lines in outcome.scripts().items()},
        "report.html": page(report_text(outcome), figures(outcome), summary),
    }
    if outcome._period is None:
        return write_files(directory, files, inputs=script.files)
    store = outcome._store
    in_place = isinstance(store, FindingFolder) and store.is_in(directory)
    files[ENVELOPES] = outcome.envelopes
    return write_files(directory, files, [PARTS] * in_place, inputs_of(outcome._period.job))

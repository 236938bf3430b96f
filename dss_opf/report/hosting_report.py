"""The story, the figures and the files of a hosting study."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from dss_opf import text
from dss_opf.report import hosting_figures
from dss_opf.report.files import COMMON_FILES, Content, write_files
from dss_opf.report.geometry import Geometry
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.report.story import PAGE_ROWS, Story, Table, amount, count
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


def story(outcome: HostingOutcome) -> Story:
    """How much fits, and what stops it."""
    summary, ways, capacity = outcome.summary(), _ways(outcome), outcome.capacity
    found = [summary[way] for way in ("uncontrolled", "controlled") if summary[way]]
    names = {"min_kw": "Least", "median_kw": "Median", "max_kw": "Most"}
    rows = [
        (f"{name} at one bus (kW)", *(amount(f[k]) for f in found)) for k, name in names.items()
    ]
    shared = count(found[0]["export"]["buses"], "bus", "buses")
    rows.append((f"At {shared} at once (kW)", *(amount(f["export"]["total_kw"]) for f in found)))
    fits = any(each["max_kw"] for each in found)
    sentences = [
        f"{title}, the export limits are set by {hosting_figures.stop_words(**export['limit'])}."
        + f" OpenDSS confirms {count(export['cases'], 'case')} of who exports."
        * bool(export["cases"])
        for title, export in zip(ways, (each["export"] for each in found), strict=True)
    ]
    shown = capacity.sort_values([f"{p}kw" for p in ways.values()], kind="stable")[:PAGE_ROWS]
    columns = [shown["bus"], shown["connection"]]
    for prefix in ways.values():
        columns += [map(amount, shown[f"{prefix}kw"]), hosting_figures.stops(shown, prefix)]
    table = Table(
        "Each bus alone, least first",
        ["Bus", "Connection", *(h for title in ways for h in (f"{title} (kW)", "Stopped by"))],
        "ll" + "rl" * len(ways),
        list(zip(*columns, strict=True)),
        len(capacity),
        "capacity.csv",
    )
    return Story(
        f"New PV on {outcome.feeder.name}, at {count(len(capacity), 'bus', 'buses')}",
        fits or outcome.before.passed,
        "OpenDSS confirms each figure." if fits else "No new PV fits.",
        sentences,
        Table("", ("", *ways), "l" + "r" * len(ways), rows),
        [table],
        outcome.notes,
    )


def figures(outcome: HostingOutcome) -> list[Figure]:
    """The capacities, on the map and along the feeder."""
    network = outcome.feeder.network
    row_of = {name: row for row, name in enumerate(network.buses.name)}
    capacity = outcome.capacity[outcome.capacity["connection"] != ""]
    if capacity.empty:
        return []
    bus = np.array([row_of[name] for name in capacity["bus"]])
    given = Geometry(network), bus, capacity, _ways(outcome)
    drawn = hosting_figures.capacity_map(*given), hosting_figures.capacity_profile(*given)
    return [figure for figure in drawn if figure]


def write(outcome: HostingOutcome, directory: Path) -> Path:
    """Write `FILES`."""
    script, summary = outcome.feeder.script, outcome.summary()
    files: dict[str, Content] = {
        "summary.json": summary,
        **{name: getattr(outcome, table) for name, table in TABLES.items()},
        **{name: text.encode(words, script.encoding) for name, words in outcome.scripts().items()},
        "report.html": page(story(outcome), figures(outcome), summary),
    }
    return write_files(directory, files, inputs=script.files)

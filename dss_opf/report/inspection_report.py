"""The text and the figures of a feeder as it stands."""

from __future__ import annotations

from pathlib import Path

from dss_opf.network.parts import Pairs
from dss_opf.problem.study import Study
from dss_opf.report import maps, profiles, words
from dss_opf.report.content import ReportText, TextTable, amount, count, joined, number
from dss_opf.report.files import COMMON_FILES, Content, write_files
from dss_opf.report.geometry import Geometry
from dss_opf.report.page import page
from dss_opf.report.plots import Figure
from dss_opf.studies.inspection import Inspection

TABLES = ("buses", "branches", "devices", "legs")
FILES = (*COMMON_FILES, "voltages.csv", *(f"{name}.csv" for name in TABLES))
_KINDS = {**words.KINDS, "transformer": ("transformer", "transformers")}


def report_text(inspection: Inspection) -> ReportText:
    """What the feeder holds, and whether our power flow agrees with OpenDSS's."""
    facts, error_pu = inspection.summary(), inspection.max_voltage_error_pu
    held = [count(n, *_KINDS.get(kind, (kind,))) for kind, n in facts["elements"].items()]
    agrees = inspection.faithful
    rows = [
        ("Buses", f"{facts['buses']:,}"),
        ("Nodes", f"{facts['nodes']:,}"),
        ("Load (kW)", amount(facts["load_kw"])),
        ("Available PV (kW)", amount(facts["pv_kw"])),
        ("Network losses (kW)", amount(facts["losses_kw"])),
        ("Lowest service voltage (pu)", number(facts["vmin_pu"], 4)),
        ("Highest service voltage (pu)", number(facts["vmax_pu"], 4)),
    ]
    sentences = [
        f"The feeder is {'radial' if facts['radial'] else 'meshed'}, runs at "
        f"{facts['frequency_hz']:g} Hz, and has {joined(held)}.",
        f"{count(facts['regulators'], 'transformer is', 'transformers are')} under a RegControl."
        * bool(facts["regulators"]),
        f"Loads and generation are connected by {count(facts['wye_legs'], 'leg')} to neutral "
        f"and {facts['delta_legs']:,} between phases.",
    ]
    return ReportText(
        f"{inspection.feeder.name} as it stands",
        agrees,
        f"{'Imported' if agrees else 'Imported, but not faithfully'}. {words.agreement(error_pu)}",
        sentences,
        TextTable("", ("", ""), "lr", rows),
        notes=facts["notes"],
    )


def figures(inspection: Inspection) -> list[Figure]:
    """The voltages, along the feeder and on the map."""
    feeder, usual = inspection.feeder, Study()
    geometry, legs = Geometry(feeder.network), feeder.network.legs
    services = Pairs(legs.node_a, legs.node_b, legs.nominal_pu).take(legs.live)
    states = {"": feeder.opendss_v_pu}
    return [
        profiles.voltage_profile(geometry, states, services),
        maps.voltage_map(geometry, states, services, (usual.vmin, usual.vmax)),
    ]


def write(inspection: Inspection, directory: Path) -> Path:
    """Write `FILES`."""
    feeder, summary = inspection.feeder, inspection.summary()
    files: dict[str, Content] = {
        "summary.json": summary,
        "voltages.csv": inspection.voltages,
        **{f"{name}.csv": getattr(feeder, name) for name in TABLES},
        "report.html": page(report_text(inspection), figures(inspection), summary),
    }
    return write_files(directory, files, inputs=feeder.script.files)

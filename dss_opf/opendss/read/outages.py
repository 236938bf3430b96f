"""Load that no source reaches, and what has opened to cut it off."""

from __future__ import annotations

from typing import Any

import numpy as np

from dss_opf.errors import listing
from dss_opf.network.feeder import Network
from dss_opf.network.parts import Devices, with_ground
from dss_opf.notes import Caveat
from dss_opf.opendss.bulk import Elements

PROTECTION = ("fuse", "recloser", "relay")


def open_switches(dss: Any, *kinds: str) -> dict[str, str]:
    """The controls of some classes whose switched terminal is open, each with its element."""
    found = {}
    for kind in kinds:
        controls = Elements(dss, kind)
        rows = controls.names, controls.texts("switchedobj"), controls.ints("switchedterm").tolist()
        for name, element, terminal in zip(*rows, strict=True):
            exists = element and dss.Circuit.SetActiveElement(element) >= 0
            if exists and dss.CktElement.IsOpen(terminal, 0):
                found[name] = element.lower()
    return found


def outage_notes(
    dss: Any, network: Network, unfed: Devices, tripped: dict[str, str]
) -> tuple[list[str], tuple[tuple[str, str], ...]]:
    """Caveats on unserved load, and each protective device that has cut some off, with words."""
    legs, devices = network.legs, network.devices
    dead_share = np.bincount(legs.device, ~legs.live, len(devices)) / np.bincount(legs.device)
    partly, wholly = (devices.kind == "load") & (dead_share > 0), unfed.kind == "load"
    names = [*unfed.name[wholly], *devices.name[partly]]
    kw = unfed.kw[wholly].sum() + (devices.kw * dead_share)[partly].sum()
    trips = [f"{name} has tripped {element}" for name, element in tripped.items()]
    if not names:
        return [Caveat(f"While the circuit was solved, {listing(trips)}.")] * bool(trips), ()
    owners = {element: name for name, element in open_switches(dss, "swtcontrol").items()}
    opened = [
        f"{name} is open" + (f" ({owners[name]})" if name in owners else "")
        for name in _opened_at_edge(network)
        if name not in tripped.values()
    ]
    loads = Elements(dss, "load")
    opened += [f"{name} is open" for name in loads.names[loads.opened()]]
    causes = [*trips, *opened, *(f"{name} is disabled" for name in _disabled_at_edge(dss, network))]
    why = (
        listing(causes) or "nothing joins it to a source, so check the names and nodes of its buses"
    )
    caveat = f"{kw:,.2f} kW of load is unserved, and left out ({listing(names, 3)}): {why}."
    faults = tuple(
        (
            name,
            f"trips {element} as the circuit is solved, and load is cut off. Correct its rating "
            "or its curve, or open that element in the script if it is meant to be.",
        )
        for name, element in tripped.items()
    )
    return [Caveat(caveat)], faults


def _opened_at_edge(network: Network) -> list[str]:
    """Branches with an open conductor between a supplied node and one that is not."""
    branches, supplied = network.branches, with_ground(network.nodes.energised, False)
    branch = branches.layout[0]
    is_open = branches.opened & (branches.kind != "capacitor")[branch]
    opened = np.bincount(branch, is_open, len(branches))
    fed = np.bincount(branch, supplied[branches.node], len(branches))
    cut = np.bincount(branch, ~supplied[branches.node] & (branches.node >= 0), len(branches))
    # A branch with only some conductors open may have coupled voltage on all of them.
    return list(branches.name[(opened > 0) & (fed > 0) & ((cut > 0) | (opened < branches.phases))])


def _disabled_at_edge(dss: Any, network: Network) -> list[str]:
    """Disabled branches that would join an energised bus to one that is not."""
    live = np.bincount(network.nodes.bus, network.nodes.energised, len(network.buses)) > 0
    energised, found = dict(zip(network.buses.name, live.tolist(), strict=True)), []
    for name in Elements(dss, "line", "transformer", "autotrans", "reactor", enabled=False).names:
        dss.Circuit.SetActiveElement(name)
        ends = {energised.get(bus.partition(".")[0].lower()) for bus in dss.CktElement.BusNames()}
        if {True, False} <= ends:
            found.append(name)
    return found


def fuse_notes(dss: Any, without_curves: set[str]) -> list[str]:
    """A caveat on fuses that carry more than their rating, but have no curve to blow by."""
    fuses, over = Elements(dss, "fuse"), []
    fuses = fuses.take(np.array([name in without_curves for name in fuses.names], bool))
    rows = fuses.texts("monitoredobj"), fuses.ints("monitoredterm"), fuses.floats("ratedcurrent")
    for name, element, terminal, rated_amps in zip(fuses.names, *rows, strict=True):
        dss.Circuit.SetActiveElement(element)
        amps = np.abs(np.array(dss.CktElement.Currents()).view(complex))
        most = amps.reshape(dss.CktElement.NumTerminals(), -1)[terminal - 1].max()
        if most > rated_amps:
            over.append(
                (most / max(rated_amps, 1e-9), f"{name} ({most:.0f} A against {rated_amps:g} A)")
            )
    words = listing([each for _, each in sorted(over, reverse=True)], 3)
    caveat = (
        "These fuses carry more than their rating, and stay closed for want of a FuseCurve: "
        f"{words}."
    )
    return [Caveat(caveat)] * bool(over)

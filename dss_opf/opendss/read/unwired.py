"""Controls that watch a node which nothing is wired to. OpenDSS then has no solution."""

from __future__ import annotations

from typing import Any

import numpy as np

from dss_opf.errors import did_you_mean
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read import branches, devices

# These take their bus from an element, which may be disabled.
_ATTACHED = {
    "capcontrol": "element", "swtcontrol": "switchedobj", "fuse": "monitoredobj",
    "recloser": "monitoredobj", "relay": "monitoredobj", "regcontrol": "transformer",
    "monitor": "element", "energymeter": "element", "sensor": "element",
}  # fmt: skip


def unwired_control(dss: Any) -> tuple[str, str] | None:
    """The first such control, and what is wrong with it. The buses must have been listed."""
    regulators, inverters = Elements(dss, "regcontrol"), Elements(dss, "invcontrol")
    named = [*zip(regulators.names, regulators.texts("bus"), strict=True)]
    for name, each in zip(inverters.names, inverters.lists("monbus"), strict=True):
        named += [(name, bus) for bus in each]
    named = [(name, bus.lower()) for name, bus in named if bus]
    disabled = {*Elements(dss, *branches.KINDS, *devices.KINDS, enabled=False).names}
    attached = [
        (name, element.lower())
        for kind, key in _ATTACHED.items()
        for controls in ([Elements(dss, kind)] if disabled else [])
        for name, element in zip(controls.names, controls.texts(key), strict=True)
        if element.lower() in disabled
    ]
    if not (named or attached):
        return None
    every = np.char.lower(dss.Circuit.YNodeOrder())
    nodes = Elements(dss, *branches.KINDS, *branches.SOURCE_KINDS, *devices.KINDS).nodes()
    wired = {*every[nodes[nodes >= 0]].tolist()}
    buses = {node.rpartition(".")[0] for node in wired}
    bare = {*every.tolist()} - wired
    for name, watched in named:
        bus = watched.partition(".")[0]
        if bus not in buses:
            hint = did_you_mean(bus, buses) or " Check its name."
            return name, f"watches bus '{bus}', but nothing in service is connected there.{hint}"
        if node := _among(watched, bare):
            return name, f"watches node {node}, but nothing is connected there. Check its nodes."
    for name, element in attached:
        dss.Circuit.SetActiveElement(name)
        if node := _among(dss.CktElement.BusNames()[0].lower(), bare):
            return name, (
                f"is on {element}, which is disabled, and that leaves nothing else on node {node}. "
                f"Disable {name} too, or open that element instead."
            )
    return None


def _among(connection: str, nodes: set[str]) -> str | None:
    bus, *numbers = connection.split(".")
    return min(nodes & {f"{bus}.{number}" for number in numbers or "123"}, default=None)

"""Refuse an edit that puts an element where the network does not reach.

OpenDSS makes a new node of a mistyped bus or a missing phase, and the element then does nothing.
"""

from __future__ import annotations

import re

import numpy as np

from dss_opf.errors import did_you_mean
from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.feeder import Network
from dss_opf.opendss.script.reader import Place

# A higher number may be a device's own star point.
_PHASES = 3


def check_new_nodes(before: Network, after: Network, name: str, commands: str) -> None:
    """`after` is `before` with the `commands` of the edit that messages call `name`."""

    def place(bus: str) -> Place:
        named = re.search(rf"(?i)(?<=[=\s,\"'(\[]){re.escape(bus)}(?![^\s,.!\"')\]])", commands)
        return Place(name, 1 + commands.count("\n", 0, named.start() if named else 0))

    buses, nodes, branches = after.buses.name, after.nodes, after.branches
    wired = branches.node != GROUND
    known = set(before.buses.name)
    if not known.issuperset(buses):
        # Buses and branches are the vertices, so that an open switch joins its buses too.
        ends = nodes.bus[branches.node[wired]], len(buses) + branches.layout[0][wired]
        roots = np.append(np.flatnonzero([bus in known for bus in buses]), after.source_buses)
        joined = topology.reachable(len(buses) + len(branches), *ends, roots)
        for bus in buses[~joined[: len(buses)]]:
            raise place(bus).error(
                f"nothing joins a bus '{bus}' to the feeder.{did_you_mean(bus, known)} "
                "Correct the name, or add its line or transformer in the same edit."
            )
    fed = np.concatenate([branches.node[wired], *(source.node for source in after.sources)])
    for node in np.setdiff1d(np.flatnonzero(nodes.number <= _PHASES), fed):
        bus, number = buses[nodes.bus[node]], nodes.number[node]
        if number not in before.nodes.number[before.buses.name[before.nodes.bus] == bus]:
            has = sorted(
                set(nodes.number[fed[(fed != GROUND) & (nodes.bus[fed] == nodes.bus[node])]])
            )
            raise place(bus).error(
                f"no line or transformer reaches node {number} of bus '{bus}', which has "
                f"{'.'.join(map(str, has)) or 'none'}. Give the device's Phases, and its nodes "
                "after the bus's name."
            )

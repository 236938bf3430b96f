"""Refuse an edit that OpenDSS takes without a word, but that does not do what it says."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from dss_opf.errors import did_you_mean
from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.feeder import Network
from dss_opf.network.parts import Branches
from dss_opf.opendss.script.reader import Place

# A higher number may be a device's own star point.
_PHASES = 3

# A name by which to find the line of the edit, and what is wrong.
_Slips = Iterator[tuple[str, str]]


def check_edit(before: Network, after: Network, name: str, commands: str) -> None:
    """`after` is `before` with the `commands` of the edit that messages call `name`."""
    for slips in (
        _unjoined_buses(before, after),
        _missing_phases(before, after),
        _ignored_lengths(before.branches, after.branches),
    ):
        for word, message in slips:
            named = re.search(
                rf"(?i)(?<![^=\s,\"'(\[]){re.escape(word)}(?![^\s,.!\"')\]])", commands
            )
            line = 1 + commands.count("\n", 0, named.start() if named else 0)
            raise Place(name, line).error(message)


def _unjoined_buses(before: Network, after: Network) -> _Slips:
    buses, branches, known = after.buses.name, after.branches, set(before.buses.name)
    if known.issuperset(buses):
        return
    # Buses and branches are the vertices, so that an open switch joins its buses too.
    wired = branches.node != GROUND
    ends = after.nodes.bus[branches.node[wired]], len(buses) + branches.layout[0][wired]
    roots = np.append(np.flatnonzero([bus in known for bus in buses]), after.source_buses)
    joined = topology.reachable(len(buses) + len(branches), *ends, roots)
    for bus in buses[~joined[: len(buses)]]:
        remedy = "Correct the name, or add its line or transformer in the same edit."
        yield bus, f"nothing joins a bus '{bus}' to the feeder.{did_you_mean(bus, known)} {remedy}"


def _missing_phases(before: Network, after: Network) -> _Slips:
    nodes = after.nodes
    wired = np.concatenate([after.branches.node, *(source.node for source in after.sources)])
    fed = np.isin(np.arange(len(nodes)), wired)
    for node in np.flatnonzero(~fed & (nodes.number <= _PHASES)):
        bus, number = after.buses.name[nodes.bus[node]], nodes.number[node]
        if number not in before.nodes.number[before.buses.name[before.nodes.bus] == bus]:
            has = ".".join(map(str, sorted(nodes.number[fed & (nodes.bus == nodes.bus[node])])))
            message = (
                f"no line or transformer reaches node {number} of bus '{bus}', which has "
                f"{has or 'none'}. Give the device's Phases, and its nodes after the bus's name."
            )
            yield bus, message


def _ignored_lengths(before: Branches, after: Branches) -> _Slips:
    """The engine works out a line's impedance from its conductors only once."""
    earlier = {name: row for row, name in enumerate(before.name)}
    for row, name in enumerate(after.name):
        old = earlier.get(name)
        if old is None or not abs(after.length_km[row] - before.length_km[old]) > 1e-9:
            continue
        closed = not after.opened[after.layout[0] == row].any()
        if closed and np.array_equal(after.admittance_siemens(row), before.admittance_siemens(old)):
            message = (
                f"OpenDSS keeps the impedance of {name} at its new length. Give its Geometry again "
                "in the same command; if it has a Spacing, disable it and define another line."
            )
            yield name, message

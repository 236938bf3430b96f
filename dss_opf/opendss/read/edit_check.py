"""Refuse an edit that OpenDSS takes without a word, but that does not do what it says."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from dss_opf.errors import InputError, did_you_mean
from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.parts import Branches, spans
from dss_opf.opendss.bulk import Elements
from dss_opf.opendss.read.branches import KINDS, SOURCE_KINDS
from dss_opf.opendss.script.reader import Place

# A higher number may be a device's own star point.
_PHASES = ("1", "2", "3")


@dataclass(frozen=True)
class EditCheck:
    """An edit by its name in messages, and the `bus.node` of each node that was there before."""

    name: str
    commands: str
    earlier_nodes: frozenset[str]

    def _error(self, word: str, message: str) -> InputError:
        """An error at the first line that has this name in it."""
        pattern = rf"(?i)(?<![^=\s,\"'(\[]){re.escape(word)}(?![^\s,.!\"')\]])"
        named = re.search(pattern, self.commands)
        line = 1 + self.commands.count("\n", 0, named.start() if named else 0)
        return Place(self.name, line).error(message)

    def wiring(self, dss: Any) -> None:
        """Look at the new nodes. A loose one may spoil the solve, so this comes before it."""
        nodes = [node.lower() for node in dss.Circuit.YNodeOrder()]
        new = np.array([node not in self.earlier_nodes for node in nodes])
        if not new.any():
            return
        names, _, numbers = np.char.rpartition(nodes, ".").T
        buses, bus = np.unique(names, return_inverse=True)
        elements = Elements(dss, *KINDS, *SOURCE_KINDS)
        element, _ = spans(elements.count("Terminals") * elements.count("Conductors"))
        node = elements.nodes()
        element, node = element[node != GROUND], node[node != GROUND]

        # Buses and elements are the vertices, so that an open switch joins its buses too.
        known = {each.rpartition(".")[0] for each in self.earlier_nodes}
        sources = len(buses) + np.flatnonzero(np.isin(elements.kind, SOURCE_KINDS))
        roots = np.append(np.flatnonzero([each in known for each in buses]), sources)
        ends = bus[node], len(buses) + element
        joined = topology.reachable(len(buses) + len(elements), *ends, roots)
        for name in names[~joined[bus]].tolist():
            raise self._error(
                name,
                f"nothing joins a bus '{name}' to the feeder.{did_you_mean(name, known)} "
                "Correct the name, or add its line or transformer in the same edit.",
            )
        fed = np.isin(np.arange(len(nodes)), node)
        for row in np.flatnonzero(new & ~fed & np.isin(numbers, _PHASES)):
            has = ".".join(sorted(numbers[fed & (bus == bus[row])])) or "none"
            raise self._error(
                names[row],
                f"no line or transformer reaches node {numbers[row]} of bus '{names[row]}', which "
                f"has {has}. Give the device's Phases, and its nodes after the bus's name.",
            )

    def lengths(self, before: Branches, after: Branches) -> None:
        """The engine works out a line's impedance from its conductors only once."""
        earlier = {name: row for row, name in enumerate(before.name)}
        for row, name in enumerate(after.name):
            old = earlier.get(name)
            if old is None or not abs(after.length_km[row] - before.length_km[old]) > 1e-9:
                continue
            same = np.array_equal(after.admittance_siemens(row), before.admittance_siemens(old))
            if same and not after.opened[after.layout[0] == row].any():
                raise self._error(
                    name,
                    f"OpenDSS keeps the impedance of {name} at its new length. Give its Geometry "
                    "again in the same command; if it has a Spacing, disable it and define "
                    "another line.",
                )

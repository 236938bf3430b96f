"""From the buses, nodes and devices that a user names to pairs of conductors, with their labels."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, did_you_mean
from dss_opf.network import service
from dss_opf.network.conventions import GROUND
from dss_opf.network.feeder import Network
from dss_opf.network.parts import Pairs, with_ground
from dss_opf.problem.matching import match_names, with_class

CONNECTIONS = ("auto", "wye", "delta")
# Below this a voltage is rounding: its magnitude has no derivative, and no power passes through it.
NO_VOLTAGE_PU = 1e-6
# Two nodes, or a device's row.
Place = tuple[int, int] | int


def _key(a: int, b: int) -> tuple[int, int]:
    return (a, b) if a < b else (b, a)


class Places:
    """The names of a network whose nodes have the voltages `v_pu`."""

    def __init__(self, network: Network, v_pu: ndarray, connection: str) -> None:
        if connection not in CONNECTIONS:
            raise InputError(
                f"connection cannot be {connection!r}. Use one of: {', '.join(CONNECTIONS)}."
            )
        self.network, self.v_pu, self.connection = network, v_pu, connection
        self._v = with_ground(v_pu)
        self._bus_row = {name: row for row, name in enumerate(network.buses.name)}
        self._bus, self._number = network.nodes.bus.tolist(), [*network.nodes.number.tolist(), 0]

    def chosen(self, names: Any, what: str, *, legs: bool) -> dict[str, Place]:
        """The places, by label, of one name or several; of every bus for None.

        With `legs`, a device stands for the pairs that its legs are across.
        """
        if names is None:
            places: list[Place] = [pair for pairs in self._of_buses.values() for pair in pairs]
        else:
            single = isinstance(names, str) or not isinstance(names, Iterable)
            places = [p for name in ([names] if single else names) for p in self._named(name, what)]
        if legs:
            places = [pair for place in places for pair in self._legs(place, what)]
        return {self._label(place): place for place in places}

    def pairs(self, places: Iterable[Place]) -> Pairs:
        """The pairs among some places. A node's base is its bus's, and a pair's is its nominal."""
        network = self.network
        found = [place for place in places if isinstance(place, tuple)]
        node_a, node_b = np.array(found, int).reshape(-1, 2).T
        # A pair that no limit is on takes the kind of service from the others at its bus.
        least, judged = np.full(len(network.buses), np.inf), network.bus_pairs
        np.minimum.at(least, network.nodes.bus[judged.node_a], judged.nominal_pu)
        windings = np.column_stack([least, np.full(len(least), np.inf), least])
        cornered = np.zeros(len(network.nodes), bool)
        nominal = service.nominal_pu(network.nodes, self.v_pu, windings, cornered, node_a, node_b)
        for row, (a, b) in enumerate(found):
            nominal[row] = 1.0 if b == GROUND else self._nominal_pu.get(_key(a, b), nominal[row])
        return Pairs(node_a, node_b, nominal)

    @cached_property
    def _nominal_pu(self) -> dict[tuple[int, int], float]:
        """Of the pairs of nodes that the limits know."""
        return {
            _key(a, b): value
            for each in (self.network.legs, self.network.bus_pairs)
            for a, b, value in zip(
                each.node_a.tolist(), each.node_b.tolist(), each.nominal_pu.tolist(), strict=True
            )
        }

    def _label(self, place: Place) -> str:
        if not isinstance(place, tuple):
            return str(self.network.devices.name[place])
        a, b = place
        node = f"{self.network.buses.name[self._bus[a]]}.{self._number[a]}"
        plain = b == GROUND and node not in self.network.device_row
        return node if plain else f"{node}.{self._number[b]}"

    @cached_property
    def _of_buses(self) -> dict[int, list[Place]]:
        """The pairs that each bus stands for."""
        node_a, node_b = self.network.bus_pairs.node_a, self.network.bus_pairs.node_b
        if self.connection != "auto":
            phases = service.phase_nodes(self.network.nodes, self.v_pu)
            wye = self.connection == "wye"
            other = np.full_like(phases, GROUND) if wye else np.roll(phases, -1, axis=1)
            wanted = (phases != GROUND) & ((other != GROUND) | wye)
            node_a, node_b = phases[wanted], other[wanted]
        live = np.abs(self._v[node_a] - self._v[node_b]) > NO_VOLTAGE_PU
        found: dict[int, list[Place]] = {}
        for a, b in zip(node_a[live].tolist(), node_b[live].tolist(), strict=True):
            found.setdefault(self._bus[a], []).append((a, b))
        return found

    @cached_property
    def _nodes(self) -> dict[int, dict[str, int]]:
        """Each bus's nodes, by their numbers."""
        found: dict[int, dict[str, int]] = {}
        for node, bus in enumerate(self._bus):
            found.setdefault(bus, {})[str(self._number[node])] = node
        return found

    def _named(self, given: Any, what: str) -> list[Place]:
        if isinstance(given, bool) or not isinstance(given, str | int | np.integer):
            raise InputError(
                f"{what} has {given!r}, which is no name. Write a node as text, like '671.1'."
            )
        name, devices = str(given).strip().lower(), self.network.device_row
        bus, *numbers = name.split(".")
        nodes = self._nodes.get(self._bus_row.get(bus, -1), {})
        if name in devices:
            if len(numbers) == 1 and numbers[0] in nodes:
                raise InputError(
                    f"'{name}' in {what} is both a device and a node. Write '{name}.0' for the "
                    f"node, or a pattern such as '{bus}.*' for devices.",
                    element=name,
                )
            return [devices[name]]
        if name in self._bus_row:
            if not (pairs := self._of_buses.get(self._bus_row[name])):
                lack = "two live phases" if self.connection == "delta" else "voltage"
                raise InputError(f"Bus {name} has no {lack}. Leave it out of {what}.")
            return pairs
        if re.search(r"[*?]", name):
            return self._matching(name, what)
        if nodes:
            return [self._pair(name, nodes, numbers, what)]
        hint = did_you_mean(with_class(name, devices), [*self._bus_row, *devices])
        raise InputError(
            f"The feeder has no bus or device '{given}', which {what} names.{hint} Give a bus, "
            "bus.node, bus.node.node, or a load, PV system, generator or battery as class.name.",
            element=name,
        )

    def _matching(self, pattern: str, what: str) -> list[Place]:
        """Devices for a pattern with a dot, and else buses."""
        rows = self.network.device_row if "." in pattern else self._bus_row
        try:
            found = [rows[name] for name in match_names(pattern, rows, "")]
        except InputError:
            raise InputError(
                f"Nothing matches '{pattern}' in {what}. A pattern with a dot is for devices, as "
                "in 'pvsystem.*', and one without is for buses."
            ) from None
        if "." in pattern:
            return list(found)
        return [pair for bus in found for pair in self._of_buses.get(bus, ())]

    def _pair(self, name: str, nodes: dict[str, int], numbers: list[str], what: str) -> Place:
        first, second = numbers[0], [*numbers, "0"][1]
        if len(numbers) > 2 or first not in nodes or second not in {"0", *nodes} - {first}:
            raise InputError(
                f"'{name}' in {what} is no node or pair of nodes. Give the bus alone, or with one "
                f"or two of its nodes: {', '.join(sorted(nodes, key=int))}."
            )
        a, b = nodes[first], nodes.get(second, GROUND)
        if not abs(self._v[a] - self._v[b]) > NO_VOLTAGE_PU:
            raise InputError(f"There is no voltage at {name}. Leave it out of {what}.")
        return a, b

    def _legs(self, place: Place, what: str) -> list[Place]:
        if isinstance(place, tuple):
            return [place]
        legs = self.network.legs
        own = slice(*np.searchsorted(legs.device, [place, place + 1]))
        ends = zip(legs.node_a[own].tolist(), legs.node_b[own].tolist(), strict=True)
        live = [(a, b) for a, b in ends if abs(self._v[a] - self._v[b]) > NO_VOLTAGE_PU]
        if not live:
            name = self.network.devices.name[place]
            raise InputError(f"{name} has no voltage. Leave it out of {what}.", element=name)
        return [(b, a) if a == GROUND else (a, b) for a, b in live]

"""A radial feeder as a tree of stations, each with the admittances that join it to its parent.

A station is a bus, or the several buses that one transformer feeds. Station 0 is the voltage
behind the sources: a single node at 1 per unit. Everything here is in per unit of `base_kva`.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray

from dss_opf.errors import InputError, listing
from dss_opf.network import topology
from dss_opf.network.conventions import GROUND
from dss_opf.network.feeder import Network
from dss_opf.network.parts import with_ground

OTHER_METHOD = "Use --method auto, which takes any feeder."


@dataclass(eq=False)
class Station:
    """Some nodes, and all the elements between them and the parent's, merged into one two-port."""

    parent: int
    nodes: ndarray
    two_port: ndarray  # admittance over the parent's nodes, then this station's
    shunt: ndarray
    children: list[int] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Tree:
    """Stations, each after its parent."""

    network: Network
    base_kva: float
    stations: list[Station]
    station_of: ndarray  # for each node, and last for ground; -1 where there is no voltage
    place_of: ndarray  # each node's place in its station

    def name(self, station: int) -> str:
        """The station's bus, for messages."""
        if station == 0:
            return "source"
        buses = np.unique(self.network.nodes.bus[self.stations[station].nodes])
        return "+".join(self.network.buses.name[buses])

    def across(self, node_a: int, node_b: int = GROUND) -> tuple[int, ndarray]:
        """The station of two nodes, and the row that gives the voltage between them."""
        return self.weighted(np.array([node_a, node_b]), np.array([1.0, -1.0]))

    def weighted(self, nodes: ndarray, weights: ndarray) -> tuple[int, ndarray]:
        """The station of some nodes, and the row that gives a weighted sum of their voltages."""
        station, live = max(self.station_of[nodes].max(), 0), self.station_of[nodes] > 0
        row = np.zeros(len(self.stations[station].nodes), weights.dtype)
        np.add.at(row, self.place_of[nodes[live]], weights[live])
        return station, row


def build_tree(network: Network, base_kva: float) -> Tree:
    """The tree of a radial feeder. A loop, or a source that makes one, raises `InputError`."""
    station_of_bus, parents = _arrange(network)
    station_of = with_ground(
        np.where(network.nodes.energised, station_of_bus[network.nodes.bus], -1), -1
    )
    order = np.argsort(station_of, kind="stable")
    starts = np.searchsorted(station_of[order], np.arange(len(parents) + 1))
    place_of = np.zeros(len(station_of), int)
    stations = [Station(-1, np.array([GROUND]), np.zeros((0, 0)), np.zeros((1, 1), complex))]
    for index, parent in enumerate(parents[1:], 1):
        nodes = order[starts[index] : starts[index + 1]]
        place_of[nodes] = np.arange(len(nodes))
        own, both = len(nodes), len(nodes) + len(stations[parent].nodes)
        two_port, shunt = np.zeros((both, both), complex), np.zeros((own, own), complex)
        stations.append(Station(parent, nodes, two_port, shunt))
        stations[parent].children.append(index)
    tree = Tree(network, base_kva, stations, station_of, place_of)
    _add_branches(tree)
    _add_sources(tree)
    return tree


def _arrange(network: Network) -> tuple[ndarray, list[int]]:
    """Each bus's station, and each station's parent."""
    _check_sources(network)
    branch, bus_a, bus_b = topology.bus_links(network.nodes, network.branches)
    order, above = topology.spanning_tree(len(network.buses), bus_a, bus_b, network.source_buses)
    joined: dict[int, set[int]] = {}
    for element, a, b in zip(branch.tolist(), bus_a.tolist(), bus_b.tolist(), strict=True):
        joined.setdefault(element, {a}).add(b)
    elements_at: dict[int, list[int]] = {}
    for element, buses in joined.items():
        for bus in buses:
            elements_at.setdefault(bus, []).append(element)

    station, parents = np.full(len(network.buses), -1), [-1]
    for bus in network.source_buses:
        station[bus] = len(parents)
        parents.append(0)
    for bus in order.tolist():
        # Elements with most windings first, so that the buses they feed share a station.
        for element in sorted(elements_at.get(bus, ()), key=lambda e: -len(joined[e])):
            fresh = [other for other in joined[element] if station[other] < 0]
            if fresh:
                station[fresh] = len(parents)
                parents.append(int(station[bus]))
            ends = sorted({int(station[other]) for other in joined[element]})
            if len(ends) > 2 or (len(ends) == 2 and parents[ends[1]] != ends[0]):
                raise _loop_error(network, element, sorted(joined[element]), above)
    fed = np.unique(network.nodes.bus[network.nodes.energised])
    if len(missed := fed[station[fed] < 0]):
        raise InputError(
            f"The relaxations find no branch that feeds bus {listing(network.buses.name[missed])}. "
            + OTHER_METHOD
        )
    return station, parents


def _check_sources(network: Network) -> None:
    for source in network.sources:
        buses = set(network.nodes.bus[source.node[source.node != GROUND]])
        if len(buses) > 1 or not source.y_siemens.any():
            raise InputError(
                f"The relaxations take only voltage sources that stand at one bus, and "
                f"{source.name} is not one. {OTHER_METHOD}",
                element=source.name,
            )


def _loop_error(network: Network, element: int, buses: list[int], above: ndarray) -> InputError:
    paths = [[buses[0]], [buses[-1]]]
    for path in paths:
        while above[path[-1]] >= 0:
            path.append(int(above[path[-1]]))
    shared = [bus for bus in paths[0] if bus in paths[1]]
    down, up = ([bus for bus in path if bus not in shared] for path in paths)
    names = network.buses.name[down + shared[:1] + up[::-1]]
    name = network.branches.name[element]
    kind = "a loop" if shared else "a loop between two sources"
    return InputError(
        f"The relaxations need a radial feeder, but {name} closes {kind} through buses "
        f"{listing(names, 12)}. Open the loop, or use --method auto, which takes meshed feeders.",
        element=name,
    )


def _add_branches(tree: Tree) -> None:
    branches = tree.network.branches
    row, column = topology.matrix_entries(branches)
    volts = with_ground(tree.network.base_volts)[branches.node]
    y_pu = branches.y_siemens * volts[row] * volts[column] / (1000 * tree.base_kva)
    station, place = tree.station_of[branches.node], tree.place_of[branches.node]
    # An opened conductor touches nothing.
    station = np.where(np.abs(branches.y_siemens[row == column]) > 1e-11, station, -1)
    for branch in range(len(branches)):
        span = slice(*branches.node_start[branch : branch + 2])
        at, y = station[span], y_pu[slice(*branches.y_start[branch : branch + 2])]
        live = at > 0
        if not live.any():
            continue
        at, places = at[live], place[span][live]
        far, y = tree.stations[at.max()], y.reshape(len(live), -1)[live][:, live]
        if at.min() == at.max():
            np.add.at(far.shunt, (places[:, None], places), y)
        else:
            places = places + (at == at.max()) * len(tree.stations[far.parent].nodes)
            np.add.at(far.two_port, (places[:, None], places), y)


def _add_sources(tree: Tree) -> None:
    for source in tree.network.sources:
        live = tree.station_of[source.node] > 0
        node = source.node[live]
        volts, places = tree.network.base_volts[node], 1 + tree.place_of[node]
        y = source.y_siemens[live][:, live] * np.outer(volts, volts)
        two_port = tree.stations[tree.station_of[node[0]]].two_port
        np.add.at(two_port, (places[:, None], places), y / (1000 * tree.base_kva))
        np.add.at(two_port[:, 0], places, -source.amps[live] * volts / (1000 * tree.base_kva))

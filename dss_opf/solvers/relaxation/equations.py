"""The relaxed power flow and the limits, as sparse rows over the blocks. Both models use them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import sparse

from dss_opf.network.parts import with_ground
from dss_opf.network.realform import Sparse
from dss_opf.problem.limits.base import Currents, Voltages
from dss_opf.solvers.relaxation.layout import BlockPart, Layout
from dss_opf.solvers.relaxation.rows import Rows, triangle


@dataclass(frozen=True, eq=False)
class Equations:
    """Each matrix gives some quantities, in per unit, from the blocks' variables."""

    ties: Sparse  # equal to `tied`: blocks that share voltages agree on v, and Kirchhoff's law
    tied: ndarray
    port_power: Sparse  # complex: what the network delivers to each port
    rho: Sparse  # the diagonal of ρ, by port; empty rows for wye ports
    squares: Sparse  # |z|² of each of the limits' phasors
    source: Sparse  # complex: what the sources deliver
    losses: Sparse


def build_equations(layout: Layout) -> Equations:
    """Assemble every row."""
    limits = layout.problem.limits
    agreement, agreed = _agreement(layout)
    balance, port_power, rho = _balance(layout)
    ties = sparse.vstack([agreement, balance.real, balance.imag], format="csr")

    squares = [
        (_currents(layout, each) if isinstance(each, Currents) else _voltages(layout, each))
        for each in limits.rows.phasors
    ]
    return Equations(
        ties,
        np.append(agreed, np.zeros(2 * balance.shape[0])),
        port_power,
        rho,
        sparse.vstack(squares, format="csr"),
        *_source_and_losses(layout),
    )


def _voltages(layout: Layout, phasors: Voltages) -> Sparse:
    rows = Rows(len(phasors))
    for row, (nodes, weights) in enumerate(zip(phasors.node, phasors.weight, strict=True)):
        station, weights = layout.tree.weighted(nodes, weights)
        view = layout.views[station]
        rows.add(row, view.block, weights @ view.v, weights @ view.v)
    return rows.matrix(layout.width).real


def _agreement(layout: Layout) -> tuple[Sparse, ndarray]:
    """Each block's v is the one that the link above delivers, and the source's is 1."""
    rows, fixed, off_diagonal = Rows(), [], []
    for part in (*layout.branches, *layout.deltas.values()):
        left, right = triangle(len(part.take))
        new, own = rows.new(len(left)), np.eye(part.block.order)
        rows.add(new, part.block, own[left], own[right])
        if part.station:
            view = layout.views[part.station]
            delivered = part.take @ view.v
            rows.add(new, view.block, -delivered[left], delivered[right])
        fixed.append(np.full(len(left), float(part.station == 0)))
        off_diagonal.append(left != right)
    matrix, complex_rows = rows.matrix(layout.width), np.flatnonzero(np.concatenate(off_diagonal))
    both = sparse.vstack([matrix.real, matrix[complex_rows].imag], format="csr")
    return both, np.concatenate([*fixed, np.zeros(len(complex_rows))])


def _balance(layout: Layout) -> tuple[Sparse, Sparse, Sparse]:
    """The power balance of every node: rows that are zero, each port's power, and ρ's diagonal.

    As in the paper, a node's current balance is multiplied by its own voltage. A neutral has none
    to speak of, so at a station with one, or with no ground, each is multiplied by every voltage.
    """
    ports = layout.ports
    rows, rho = Rows(len(ports.row)), Rows(len(ports.row))
    leaving: dict[int, list[BlockPart]] = {}
    for part in (*layout.branches, *layout.deltas.values()):
        leaving.setdefault(part.station, []).append(part)
    for link in layout.links:
        own, view = layout.reduced[link.end], layout.views[link.end]
        count = own.basis.shape[1]
        wye = {
            int(np.argmax(np.abs(ports.across[port] @ own.basis))): port
            for port in own.ports
            if not ports.delta[port]
        }
        pairs = [
            (voltage, node)
            for node in range(count)
            for voltage in ([node] if own.plain or node in wye else range(count))
        ]
        voltages, nodes = np.array(pairs).T
        target = np.array([wye[node] if node in wye else rows.new(1)[0] for node in nodes])
        by_voltage, by_node = own.basis.T[voltages], own.lift.conj().T[nodes]
        rows.add(target, view.block, by_voltage @ view.v, by_node @ view.j)
        for part in leaving.get(link.end, ()):
            rows.add(target, part.block, -by_voltage @ part.v, by_node @ part.drawn)
    for station, part in layout.deltas.items():
        own_ports = np.array(layout.delta_ports(station))
        across = np.array([ports.across[port] for port in own_ports])
        rows.add(own_ports, part.block, across @ part.v, part.current)
        rho.add(own_ports, part.block, part.current, part.current)
    matrix = rows.matrix(layout.width)
    return matrix[len(ports.row) :], matrix[: len(ports.row)], rho.matrix(layout.width).real


def _currents(layout: Layout, limited: Currents) -> Sparse:
    network, tree = layout.problem.network, layout.tree
    branches, volts = network.branches, with_ground(network.base_volts)
    rows = Rows(len(limited))
    for row, (entry, amps) in enumerate(zip(limited.conductor, limited.amps, strict=True)):
        branch = branches.layout[0][entry]
        nodes = branches.nodes(branch).ravel()
        y = branches.admittance_siemens(branch)[entry - branches.node_start[branch]]
        live = (tree.station_of[nodes] > 0) & (np.abs(y) > 1e-11)
        if live.any():
            nodes, stations = nodes[live], tree.station_of[nodes[live]]
            view = layout.views[stations.max()]
            v = [
                (view.v if station == stations.max() else view.v_above)[place]
                for station, place in zip(stations, tree.place_of[nodes], strict=True)
            ]
            current = (y[live] * volts[nodes] / amps) @ np.array(v)
            rows.add(row, view.block, current, current)
    return rows.matrix(layout.width).real


def _source_and_losses(layout: Layout) -> tuple[Sparse, Sparse]:
    """Losses are what enters the links less what leaves them; a source's own do not count."""
    source, losses = Rows(1), Rows(1)
    for index in layout.tree.stations[0].children:
        view = layout.views[index]
        for rows in (source, losses):
            rows.add(0, view.block, view.v, layout.reduced[index].below @ view.v + view.j)
    for link, part in zip(layout.links, layout.branches, strict=True):
        view = layout.views[link.end]
        losses.add(0, part.block, -view.v, view.j)
        if link.top:
            losses.add(0, part.block, part.v, part.drawn)
    for station, across, admittance in layout.strays:
        if station:
            view = layout.views[station]
            losses.add(0, view.block, -across @ view.v, admittance * across @ view.v)
    return source.matrix(layout.width), losses.matrix(layout.width).real
